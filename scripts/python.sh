#!/usr/bin/env bash
# usage: python.sh ENVIRONMENT [ARGUMENT...]
# Runs Python with the packages of tests/python/requirements/ENVIRONMENT.txt, which it installs
# into the user's cache once for each content of that file.
set -euo pipefail

scripts=$(dirname "$0")
name=${1:?usage: $0 ENVIRONMENT [ARGUMENT...]}
shift
requirements=$scripts/../tests/python/requirements/$name.txt
"$scripts/install-tools.sh" python

key=$({ python3 --version && cat "$requirements"; } | cksum | cut -d ' ' -f 1)
cache=${XDG_CACHE_HOME:-$HOME/.cache}/plait/python
environment=$cache/$name-$key
mkdir -p "$cache"
(
  # Tests start side by side.
  ! command -v flock >/dev/null || flock 9
  if [ ! -e "$environment/complete" ]; then
    echo "Installing the Python packages of $name.txt" >&2
    python3 -m venv --clear "$environment"
    "$environment/bin/python" -m pip install --quiet --disable-pip-version-check --no-deps \
      --requirement "$requirements" >&2
    touch "$environment/complete"
  fi
) 9>"$environment.lock"

export PATH=$environment/bin:$PATH PYTHONDONTWRITEBYTECODE=1
exec "$environment/bin/python" "$@"
