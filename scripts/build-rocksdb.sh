#!/usr/bin/env bash
# Builds RocksDB as a static library in the user's cache and prints its folder.
#
# The `rocksdb` crate compiles about 350 files one by one, again for every profile and target
# directory. Joining them into a few large translation units parses the shared headers far less
# often, and the cache makes it a cost per machine.
set -euo pipefail

readonly hot_chunks=5 cold_chunks=3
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

# Parts that no read, write or compaction of Plait's spends time in. They are barely optimised.
readonly cold=(
  logging/ options/ test_util/ trace_replay/ utilities/ util/{ribbon,string_util}
  cache/{cache_reservation,charged,clock,compressed,secondary,tiered}
  db/{blob/,convenience,db_filesnapshot,db_info_dumper,error_handler,event_helpers,experimental}
  db/{external_sst,forward_iterator,import_column,internal_stats,manifest_ops,transaction_log}
  db/{version_edit,version_util,wal_edit,wal_manager}
  db/compaction/compaction_{picker_fifo,picker_universal,service_job}
  db/db_impl/{compacted,db_impl_{debug,experimental,files,follower,open,readonly,secondary}}
  env/{env_chroot,env_encryption,file_system_tracer,fs_on_demand,fs_remap,mock_env}
  memtable/{hash_,vectorrep,wbwi} monitoring/{histogram,in_memory,persistent,statistics}
  table/{adaptive,cuckoo,external,plain,sst_file,table_properties}
  table/block_based/block_based_table_factory
)

metadata=$(cargo metadata --format-version 1 --locked)

package_folder() {
  grep -o "\"manifest_path\":\"[^\"]*/$1-[0-9][^\"/]*/Cargo.toml\"" <<<"$metadata" |
    head -n 1 | sed -e 's/^"manifest_path":"//' -e 's,/Cargo.toml"$,,'
}

sources=$(package_folder librocksdb-sys)
lz4=$(package_folder lz4-sys)
compiler=${CXX:-c++}

flags=(-std=c++20 -fPIC -w -ffunction-sections -fdata-sections -include cstdint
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

fingerprint=$({ echo "${flags[*]} ${left_out[*]} ${cold[*]}" && "$compiler" --version; } | cksum | cut -d ' ' -f 1)
folder="${XDG_CACHE_HOME:-$HOME/.cache}/plait/rocksdb-${sources##*+}-$fingerprint"

# usage: write_chunks NAME COUNT <LIST
# Neighbours in the list share headers, so each chunk takes a consecutive run of it.
write_chunks() {
  awk -v stem="$work/$1" -v chunks="$2" '{ files[NR] = $1 } END {
    for (n = 1; n <= NR; n++) printf "#include \"%s\"\n", files[n] > (stem int((n - 1) * chunks / NR) ".cc")
  }'
}

build() {
  echo "Building RocksDB once into $folder (3 to 4 minutes on two cores)." >&2
  mkdir -p "$folder"
  work=$(mktemp -d "$folder/build.XXXXXX")
  trap 'rm -rf "$work"' EXIT

  printf '^%s\n' '$' util/build_version.cc "${left_out[@]}" >"$work/left_out"
  printf '^%s\n' "${cold[@]}" >"$work/cold"
  grep -v -f "$work/left_out" "$sources/rocksdb_lib_sources.txt" >"$work/list"
  grep -v -f "$work/cold" "$work/list" | write_chunks hot "$hot_chunks"
  grep -f "$work/cold" "$work/list" | write_chunks cold "$cold_chunks"
  cp "$sources/build_version.cc" "$work/cold_version.cc"

  local jobs
  jobs=$(getconf _NPROCESSORS_ONLN)
  if [ -r /proc/meminfo ]; then
    jobs=$(awk -v jobs="$jobs" -v each="$memory_per_job_kib" \
      '/^MemTotal/ { fit = int($2 / each); print (fit < 1 ? 1 : fit < jobs ? fit : jobs) }' /proc/meminfo)
  fi

  (
    cd "$work"
    { printf -- '-O2 %s\n' hot*.cc && printf -- '-Og %s\n' cold*.cc; } |
      xargs -P "$jobs" -n 2 "$compiler" "${flags[@]}" \
      -I "$sources/rocksdb" -I "$sources/rocksdb/include" -I "$sources" \
      -I "$sources/rocksdb/third-party/gtest-1.8.1/fused-src" \
      -I "$lz4/liblz4/lib" -c >&2
    # Of an inline function's copies the linker keeps the first, which should be an optimised one.
    "$compiler" -r -nostdlib hot*.o cold*.o -o all.o
    ar rcs librocksdb.a all.o
  )
  # The rename is what marks the build as done, so an interrupted one is never used.
  mv "$work/librocksdb.a" "$folder/librocksdb.a"
}

[ -f "$folder/librocksdb.a" ] || build
echo "$folder"
