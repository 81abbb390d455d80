# Every target installs what is missing and builds RocksDB once per machine.
CARGO := scripts/cargo.sh

.PHONY: run build install test lint

run:
	$(CARGO) run --locked --release --bin plait -- serve $(ARGS)

build:
	$(CARGO) build --locked --release --bin plait

install:
	$(CARGO) install --locked --path server --target-dir "$${CARGO_TARGET_DIR:-target}"

test:
	scripts/install-tools.sh test
	$(CARGO) test --locked --workspace

lint:
	scripts/install-tools.sh lint
	cargo fmt --check
	$(CARGO) clippy --locked --workspace --all-targets -- -D warnings
	shellcheck scripts/*.sh .ci/run
