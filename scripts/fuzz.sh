#!/usr/bin/env bash
# usage: fuzz.sh [SECONDS [TARGET...]]
# Runs each fuzz target under libFuzzer. What they learn, and any input that fails, stays in
# target/fuzz. PLAIT_FUZZER names a program that has been built already.
set -euo pipefail
cd "$(dirname "$0")/.."

seconds=${1:-60}
targets=("${@:2}")
[ ${#targets[@]} -gt 0 ] || mapfile -t targets < <(ls fuzz/seeds)
work=${CARGO_TARGET_DIR:-target}/fuzz

if [ -z "${PLAIT_FUZZER:-}" ]; then
  # The libraries keep the versions that the server has.
  cp Cargo.lock fuzz/Cargo.lock
  RUSTC_WRAPPER=$PWD/fuzz/instrument.sh \
    scripts/cargo.sh build --manifest-path fuzz/Cargo.toml --target-dir "$work"
  PLAIT_FUZZER=$work/debug/plait-fuzz
fi

# One input on each line, with backslash escapes.
seeds() {
  cat "fuzz/seeds/$1"
  case $1 in
    query) sed -n 's/\\/\\\\/g; s/ | .*//p' models/query/scripts/* ;;
    cypher) sed -n 's/\\/\\\\/g; s/^> //p' models/cypher/scripts/* ;;
  esac
}

# The words that a target's source compares its input with.
words() {
  local folders
  case $1 in
    query) folders=(query aggregate value) ;;
    cypher) folders=(cypher cypher-syntax property) ;;
    sparql | rdf) folders=(rdf) ;;
    records) folders=(input graph) ;;
    *) folders=(value) ;;
  esac
  (cd models && grep -rohE --include='*.rs' '"[$~:@]?[A-Za-z_.0-9]{2,24}"' "${folders[@]}") | sort -u
}

# As much as the server's threads have.
ulimit -S -s 16384
failed=()
for target in "${targets[@]}"; do
  corpus=$work/corpus/$target
  mkdir -p "$corpus" "$work/failures"
  count=0
  while IFS= read -r seed; do
    count=$((count + 1))
    printf '%b' "$seed" >"$corpus/seed-$count"
  done < <(seeds "$target")
  words "$target" >"$work/$target.words"
  if PLAIT_FUZZ_TARGET=$target "$PLAIT_FUZZER" "$corpus" -dict="$work/$target.words" \
    -artifact_prefix="$work/failures/$target-" -max_total_time="$seconds" -max_len=2048 \
    -timeout=30 2>"$work/$target.log"; then
    echo "$target: $(tail -n 1 "$work/$target.log")"
  else
    tail -n 20 "$work/$target.log"
    failed+=("$target")
  fi
done
[ ${#failed[@]} -eq 0 ] || { echo "Failed: ${failed[*]}" >&2 && exit 1; }
