#!/usr/bin/env bash
# usage: check-packaging.sh PLAIT_BINARY [tarball|client|install]...
# Gets Plait in each of the ways that a user can, outside the checkout, and uses it. The client and
# the install come from the last commit, and reuse the libraries in the target directory.
set -euo pipefail

binary=$(realpath "${1:?usage: $0 PLAIT_BINARY [tarball|client|install]...}")
checks=("${@:2}")
[ ${#checks[@]} -gt 0 ] || checks=(tarball client install)
cd "$(dirname "$0")/.."
checkout=$PWD
commit=$(git rev-parse HEAD)
target=$(realpath -m "${CARGO_TARGET_DIR:-target}")
scripts/install-tools.sh test
export no_proxy=127.0.0.1

work=$(mktemp -d)
server=
trap '[ -z "$server" ] || kill "$server"; rm -rf "$work"' EXIT

# Runs a command with the address of a new node as its last argument.
with_server() {
  local plait=$1 url='' folder
  shift
  folder=$(mktemp -d "$work/node.XXXXXX")
  mkfifo "$folder/output"
  (cd "$folder" && exec env -i "$plait" serve --listen 127.0.0.1:0 >output) &
  server=$!
  read -r _ _ _ _ url _ <"$folder/output"
  "$@" "$url"
  kill "$server"
  wait "$server"
  server=
}

try_out() {
  local plait=$1 url=$2 backup
  curl -fsS -X PUT "$url/v1/collections/people/docs/ada" -d '{"born": 1815}' >/dev/null
  [[ $(env -i "$plait" export collection people --url "$url") == *1815* ]]
  [[ $(curl -fsS "$url/") == *'<html'* ]]
  backup=$(mktemp -d "$work/backup.XXXXXX")
  env -i "$plait" backup "$backup" --url "$url"
}

check_tarball() {
  local tarball root=$work/unpacked
  tarball=$(scripts/dist.sh "$binary" "$work")
  (cd "$work" && sha256sum --check --quiet "$tarball.sha256")
  mkdir "$root"
  tar -C "$root" --strip-components=1 -xzf "$tarball"
  test -s "$root/share/doc/plait/LICENSE"
  test -s "$root/share/doc/plait/docs/operations.md"
  bash -n "$root/share/bash-completion/completions/plait"
  if command -v systemd-analyze >/dev/null; then
    sed "s,/usr/local,$root," "$root/lib/systemd/system/plait.service" >"$work/plait.service"
    systemd-analyze verify "$work/plait.service"
  fi
  with_server "$root/bin/plait" try_out "$root/bin/plait"
}

check_client() {
  local crate=$work/outside
  mkdir -p "$crate/src"
  cp clients/rust/examples/transfer.rs "$crate/src/main.rs"
  cp Cargo.lock "$crate/"
  cat >"$crate/Cargo.toml" <<EOF
[package]
name = "outside"
edition = "2024"

[dependencies]
futures = "0.3"
plait-client = { git = "file://$checkout", rev = "$commit" }
serde = { version = "1", features = ["derive"] }
serde_json = "1"
tokio = { version = "1", features = ["full"] }

[profile.dev]
debug = false
EOF
  (cd "$crate" && cargo build --target-dir "$target/outside")
  if grep -i rocksdb "$crate/Cargo.lock"; then
    echo "The client depends on RocksDB" >&2
    exit 1
  fi
  with_server "$binary" "$target/outside/debug/outside"
}

check_install() {
  scripts/cargo.sh install --locked --git "file://$checkout" --rev "$commit" plait-server \
    --root "$work/installed" --target-dir "$target"
  with_server "$work/installed/bin/plait" try_out "$work/installed/bin/plait"
}

for check in "${checks[@]}"; do
  case $check in
    tarball) check_tarball ;;
    client) check_client ;;
    install) check_install ;;
    *) echo "There is no check $check" >&2 && exit 2 ;;
  esac
  echo "$check: works"
done
