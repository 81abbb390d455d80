#!/usr/bin/env bash
# usage: node.sh COMMAND [ARGUMENT...]
# Runs a command in a copy of tests/node and server/console, with the packages of the lock file,
# which it installs into the user's cache once for each content of that file.
set -euo pipefail

scripts=$(cd "$(dirname "$0")" && pwd)
: "${1:?usage: $0 COMMAND [ARGUMENT...]}"
sources=$scripts/../tests/node
"$scripts/install-tools.sh" node

key=$(cksum <"$sources/package-lock.json" | cut -d ' ' -f 1)
packages=${XDG_CACHE_HOME:-$HOME/.cache}/plait/node/$key
mkdir -p "$packages"
(
  # Tests start side by side.
  ! command -v flock >/dev/null || flock 9
  if [ ! -e "$packages/complete" ]; then
    echo "Installing the packages of tests/node" >&2
    cp "$sources/package.json" "$sources/package-lock.json" "$packages"
    (cd "$packages" && npm ci --ignore-scripts --no-audit --no-fund --loglevel error >&2)
    touch "$packages/complete"
  fi
) 9>"$packages.lock"

# Node finds packages only in the folders above a module, and the checkout stays free of them.
copy=$(mktemp -d "$packages/run.XXXXXX")
trap 'rm -rf "$copy"' EXIT
cp -R "$sources/." "$copy"
cp -R "$scripts/../server/console" "$copy"
cd "$copy"
PATH=$packages/node_modules/.bin:$PATH "$@"
