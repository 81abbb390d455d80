# Every target installs what is missing and builds RocksDB once per machine.
CARGO := scripts/cargo.sh
TARGET := $(or $(CARGO_TARGET_DIR),target)
RELEASE := $(TARGET)/release
BENCH := cargo run --locked --release --manifest-path bench/Cargo.toml --
# Tests of faults mostly wait, so more of them run at once than a small machine has cores.
TEST_THREADS := $(or $(RUST_TEST_THREADS),4)

.PHONY: run build install test lint soak failover steadiness overload

run:
	$(CARGO) run --locked --release -p plait-server -- serve $(ARGS)

build:
	$(CARGO) build --locked --release -p plait-server

install:
	$(CARGO) install --locked --path server --target-dir "$${CARGO_TARGET_DIR:-target}"

test:
	scripts/install-tools.sh test
	scripts/python.sh test --version
	scripts/node.sh node --version
	$(CARGO) build --locked --workspace --all-targets
	RUST_TEST_THREADS=$(TEST_THREADS) $(CARGO) test --locked --workspace

lint:
	scripts/install-tools.sh lint
	cargo fmt --check
	rustfmt --check --edition 2024 fuzz/src/main.rs
	$(CARGO) clippy --locked --workspace --all-targets -- -D warnings
	shellcheck scripts/*.sh fuzz/*.sh .ci/run

	cargo fmt --check --manifest-path bench/Cargo.toml
	cargo clippy --locked --manifest-path bench/Cargo.toml -- -D warnings
	scripts/lint-python.sh
	scripts/node.sh prettier --check .
	scripts/node.sh eslint .
	scripts/node.sh tsc
	scripts/node.sh tsc --project tsconfig.console.json

# The server with fault hooks gets another name, so that nobody ships it.
.PHONY: build-with-faults
build-with-faults:
	$(CARGO) build --locked --release -p plait-server --features faults
	mv "$(RELEASE)/plait" "$(RELEASE)/plait-with-faults"

soak: build-with-faults
	PLAIT_BINARY="$(RELEASE)/plait-with-faults" $(CARGO) run --locked --bin soak -- $(ARGS)

.PHONY: placement
placement:
	$(CARGO) test --locked --workspace --lib placement_at_scale -- --ignored --nocapture

.PHONY: fuzz fuzz-api
fuzz:
	scripts/fuzz.sh $(ARGS)

# The debug build, so that an overflow or a broken invariant shows.
fuzz-api:
	$(CARGO) build --locked --bin plait
	scripts/python.sh schemathesis tests/python/fuzz_api.py "$(TARGET)/debug/plait" $(ARGS)

.PHONY: dist check-packaging
dist: build
	scripts/dist.sh "$(RELEASE)/plait" "$(TARGET)/dist"

check-packaging: build
	scripts/check-packaging.sh "$(RELEASE)/plait" $(ARGS)

.PHONY: idle
idle: build
	PLAIT_BINARY="$(RELEASE)/plait" $(CARGO) run --locked --bin measure -- idle $(or $(ARGS),--shards 64)

.PHONY: bench bench-requests
bench: bench-requests bench-rdf bench-graph

bench-requests: build
	scripts/install-tools.sh bench
	PLAIT_BINARY="$(RELEASE)/plait" $(BENCH) $(ARGS)

.PHONY: bench-documents
bench-documents: build
	PLAIT_BINARY="$(RELEASE)/plait" $(CARGO) run --locked --bin measure -- documents $(ARGS)

failover steadiness overload: build
	PLAIT_BINARY="$(RELEASE)/plait" $(CARGO) run --locked --bin measure -- $@ $(ARGS)

.PHONY: bench-feeds
bench-feeds: build-with-faults
	PLAIT_BINARY="$(RELEASE)/plait-with-faults" $(CARGO) run --locked --bin measure -- feeds $(ARGS)

.PHONY: bench-oracle bench-move
bench-oracle bench-move: build
	PLAIT_BINARY="$(RELEASE)/plait" $(CARGO) run --locked --bin measure -- $(@:bench-%=%) $(ARGS)

.PHONY: bench-rdf
bench-rdf: build
	PLAIT_BINARY="$(RELEASE)/plait" $(CARGO) run --locked --bin measure -- rdf $(ARGS)

.PHONY: bench-derived
bench-derived: build
	PLAIT_BINARY="$(RELEASE)/plait" $(CARGO) run --locked --bin measure -- derived $(ARGS)

.PHONY: bench-graph
bench-graph: build
	PLAIT_BINARY="$(RELEASE)/plait" $(BENCH) --only graph --rounds 20
	PLAIT_BINARY="$(RELEASE)/plait" $(CARGO) run --locked --bin measure -- hub $(ARGS)
