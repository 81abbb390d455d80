#!/usr/bin/env bash
# Builds RocksDB as a static library in the user's cache and prints its folder.
#
# The `rocksdb` crate compiles about 350 files one by one, again for every profile and target
# directory. Joining them into a few large translation units parses the shared headers far less
# often, and the cache makes it a cost per machine.
set -euo pipefail

readonly chunk_count=8
readonly memory_per_job_kib=$((2 * 1024 * 1024))

# Parts that Plait never calls. The linker drops the C bindings that name them, and reports any
# that is needed after all.
readonly left_out=(
  tools/ test_util/transaction_test_util db/repair table/sst_file_dumper
  utilities/{agg_merge,backup,blob_db,cache_dump,cassandra,checkpoint,copy_engine,env_mirror}
  utilities/{fault_injection,option_change_migration,persistent_cache,secondary_index}
  utilities/{simulator_cache,sorted_run_builder}
  utilities/transactions/{lock,optimistic,pessimistic,transaction,write}
)

metadata=$(cargo metadata --format-version 1 --locked)

package_folder() {
  grep -o "\"manifest_path\":\"[^\"]*/$1-[0-9][^\"/]*/Cargo.toml\"" <<<"$metadata" |
    head -n 1 | sed -e 's/^"manifest_path":"//' -e 's,/Cargo.toml"$,,'
}

sources=$(package_folder librocksdb-sys)
lz4=$(package_folder lz4-sys)
compiler=${CXX:-c++}

flags=(-std=c++20 -O2 -fPIC -w -ffunction-sections -fdata-sections -include cstdint
  -DNDEBUG=1 -DLZ4=1 -DHAVE_ALIGNED_NEW -DHAVE_UINT128_EXTENSION
  -DROCKSDB_PLATFORM_POSIX -DROCKSDB_LIB_IO_POSIX -DNPERF_CONTEXT -DNIOSTATS_CONTEXT)
case "$(uname -s)" in
  Linux)
    flags+=(-DOS_LINUX -DROCKSDB_SCHED_GETCPU_PRESENT -DROCKSDB_AUXV_GETAUXVAL_PRESENT
      -DROCKSDB_FALLOCATE_PRESENT -DROCKSDB_RANGESYNC_PRESENT)
    ;;
  Darwin) flags+=(-DOS_MACOSX) ;;
  *)
    echo "No fast RocksDB build for $(uname -s); plain 'cargo build --release' works." >&2
    exit 1
    ;;
esac
if [ "$(uname -m)" = x86_64 ]; then
  flags+=(-msse4.2 -mpclmul) # checksums in hardware
fi

fingerprint=$({ echo "${flags[*]} ${left_out[*]}" && "$compiler" --version; } | cksum | cut -d ' ' -f 1)
folder="${XDG_CACHE_HOME:-$HOME/.cache}/plait/rocksdb-${sources##*+}-$fingerprint"

build() {
  echo "Building RocksDB once into $folder (about 4 minutes on two cores)." >&2
  mkdir -p "$folder"
  work=$(mktemp -d "$folder/build.XXXXXX")
  trap 'rm -rf "$work"' EXIT

  # Neighbours in the list share headers, so each chunk takes a consecutive run of it.
  printf '^%s\n' '$' util/build_version.cc "${left_out[@]}" >"$work/skipped"
  grep -v -f "$work/skipped" "$sources/rocksdb_lib_sources.txt" >"$work/list"
  awk -v total="$(wc -l <"$work/list")" -v chunks="$chunk_count" -v work="$work" \
    '{ printf "#include \"%s\"\n", $1 > (work "/chunk" int((NR - 1) * chunks / total) ".cc") }' \
    "$work/list"
  cp "$sources/build_version.cc" "$work/"

  local jobs
  jobs=$(getconf _NPROCESSORS_ONLN)
  if [ -r /proc/meminfo ]; then
    jobs=$(awk -v jobs="$jobs" -v each="$memory_per_job_kib" \
      '/^MemTotal/ { fit = int($2 / each); print (fit < 1 ? 1 : fit < jobs ? fit : jobs) }' /proc/meminfo)
  fi

  (
    cd "$work"
    printf '%s\n' ./*.cc | xargs -P "$jobs" -n 1 "$compiler" "${flags[@]}" \
      -I "$sources/rocksdb" -I "$sources/rocksdb/include" -I "$sources" \
      -I "$sources/rocksdb/third-party/gtest-1.8.1/fused-src" \
      -I "$lz4/liblz4/lib" -c >&2
    ar rcs librocksdb.a ./*.o
  )
  # The rename is what marks the build as done, so an interrupted one is never used.
  mv "$work/librocksdb.a" "$folder/librocksdb.a"
}

[ -f "$folder/librocksdb.a" ] || build
echo "$folder"
