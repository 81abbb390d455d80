#!/usr/bin/env bash
# Stands in for rustc. Only Plait's own crates report their coverage, which keeps the search on them.
set -euo pipefail

if [[ ${CARGO_PKG_NAME:-} == plait-* ]]; then
  set -- "$@" -C passes=sancov-module -C llvm-args=-sanitizer-coverage-level=4 \
    -C llvm-args=-sanitizer-coverage-inline-8bit-counters \
    -C llvm-args=-sanitizer-coverage-pc-table -C llvm-args=-sanitizer-coverage-trace-compares
fi
exec "$@"
