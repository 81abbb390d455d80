#!/usr/bin/env bash
# usage: dist.sh PLAIT_BINARY FOLDER
# Packs the binary with what goes with it, laid out as under /usr/local, and prints the tarball's path.
set -euo pipefail

binary=$(realpath "${1:?usage: $0 PLAIT_BINARY FOLDER}")
mkdir -p "${2:?usage: $0 PLAIT_BINARY FOLDER}"
folder=$(realpath "$2")
cd "$(dirname "$0")/.."

version=$("$binary" --version)
name=plait-${version##* }-$(uname -m)-$(uname -s | tr '[:upper:]' '[:lower:]')
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
umask 022
root=$work/$name

mkdir -p "$root"/{bin,lib/systemd/system} \
  "$root"/share/{doc/plait,bash-completion/completions,zsh/site-functions,fish/vendor_completions.d}
cp "$binary" "$root/bin/plait"
cp packaging/plait.service "$root/lib/systemd/system/"
cp -R LICENSE README.md docs "$root/share/doc/plait/"
"$binary" completions bash >"$root/share/bash-completion/completions/plait"
"$binary" completions zsh >"$root/share/zsh/site-functions/_plait"
"$binary" completions fish >"$root/share/fish/vendor_completions.d/plait.fish"

chmod -R u=rwX,go=rX "$root"
tar -C "$work" --owner=0 --group=0 --numeric-owner -czf "$folder/$name.tar.gz" "$name"
(cd "$folder" && sha256sum "$name.tar.gz" >"$name.tar.gz.sha256")
echo "$folder/$name.tar.gz"
