#!/usr/bin/env bash
# usage: install-tools.sh build|test|lint|bench|python|node
# Installs the system packages that this step needs and the machine lacks.
set -euo pipefail

missing=()

need_command() {
  command -v "$1" >/dev/null || missing+=("$2")
}

# The driver of etcd, in bench/, compiles its protocol.
need_protoc() {
  if ! command -v protoc >/dev/null || [ ! -e "$(dirname "$(command -v protoc)")/../include/google/protobuf" ]; then
    missing+=(protobuf-compiler libprotobuf-dev)
  fi
}

have_libclang() {
  [ -n "${LIBCLANG_PATH:-}" ] || [ "$(uname -s)" = Darwin ] ||
    compgen -G '/usr/lib/llvm-*/lib/libclang.so*' >/dev/null ||
    compgen -G '/usr/lib*/libclang.so*' >/dev/null
}

case "${1:-}" in
  build)
    need_command "${CXX:-c++}" g++
    have_libclang || missing+=(libclang-dev)
    ;;
  test)
    need_command "${PLAIT_CHROMIUM:-chromium}" chromium
    need_command curl curl
    need_command script bsdutils
    need_command strace strace
    ;;
  lint)
    need_command shellcheck shellcheck
    need_protoc
    ;;
  bench)
    compgen -G '/usr/lib/postgresql/*/bin/postgres' >/dev/null || need_command postgres postgresql
    need_command etcd etcd-server
    need_protoc
    ;;
  python) python3 -c 'import ensurepip' 2>/dev/null || missing+=(python3-venv) ;;
  node)
    need_command node nodejs
    need_command npm npm
    ;;
  *)
    echo "usage: $0 build|test|lint|bench|python|node" >&2
    exit 2
    ;;
esac

[ ${#missing[@]} -gt 0 ] || exit 0
if ! command -v apt-get >/dev/null; then
  echo "Install your system's equivalents of these Debian packages first: ${missing[*]}" >&2
  exit 1
fi

echo "Installing ${missing[*]}" >&2
as_root=(env DEBIAN_FRONTEND=noninteractive)
[ "$(id -u)" = 0 ] || as_root=(sudo "${as_root[@]}")
"${as_root[@]}" apt-get update -qq >&2
"${as_root[@]}" apt-get install -y -qq --no-install-recommends "${missing[@]}" >&2
