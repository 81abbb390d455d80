#!/usr/bin/env bash
# Checks the style and the types of the Python programs that tests and benchmarks run.
set -euo pipefail
cd "$(dirname "$0")/../tests/python"

python=../../scripts/python.sh
"$python" lint -m ruff check --no-cache .
"$python" lint -m ruff format --no-cache --check .
"$python" lint -m mypy --cache-dir "${XDG_CACHE_HOME:-$HOME/.cache}/plait/mypy" \
  --python-executable "$("$python" test -c 'import sys; print(sys.executable)')" .
