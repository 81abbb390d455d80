#!/usr/bin/env bash
# Runs cargo against the cached RocksDB, first installing and building whatever is missing.
set -euo pipefail

scripts=$(dirname "$0")
"$scripts/install-tools.sh" build
if [ -z "${ROCKSDB_LIB_DIR:-}" ]; then
  ROCKSDB_LIB_DIR=$("$scripts/build-rocksdb.sh")
  export ROCKSDB_LIB_DIR ROCKSDB_STATIC=1
fi
# Property tests are repeatable; set another seed to explore.
export PROPTEST_RNG_SEED=${PROPTEST_RNG_SEED:-7420}
exec cargo "$@"
