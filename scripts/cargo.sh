#!/usr/bin/env bash
# Runs cargo against the cached RocksDB, first installing and building whatever is missing.
set -euo pipefail

scripts=$(dirname "$0")
"$scripts/install-tools.sh" build
if [ -z "${ROCKSDB_LIB_DIR:-}" ]; then
  ROCKSDB_LIB_DIR=$("$scripts/build-rocksdb.sh")
  export ROCKSDB_LIB_DIR ROCKSDB_STATIC=1
fi
# Only gossip uses zstd, at its default level. The other levels are most of its build.
for strategy in GREEDY LAZY LAZY2 BTLAZY2 BTOPT BTULTRA; do
  CFLAGS="${CFLAGS:-} -DZSTD_EXCLUDE_${strategy}_BLOCK_COMPRESSOR"
done
export CFLAGS="$CFLAGS -DZSTD_NO_INLINE"
# Property tests are repeatable; set another seed to explore.
export PROPTEST_RNG_SEED=${PROPTEST_RNG_SEED:-7420}
exec cargo "$@"
