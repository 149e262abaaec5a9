LINTS += lint-bench
BENCHES += bench-engine
.PHONY: lint-bench bench-harness bench-engine

BENCH_MANIFEST := --manifest-path benches/engine/Cargo.toml
BENCH_CARGO := $(BENCH_MANIFEST) --locked --target-dir $(BUILD)/bench/target
BENCH := $(BUILD)/bench/target/release/bench

# The C peers are loaded at run time, so linting and building need none of their packages.
lint-bench:
	cargo fmt $(BENCH_MANIFEST) --check
	cargo clippy $(BENCH_CARGO) --all-targets -- -D warnings

bench-harness: library
	cargo build $(BENCH_CARGO) --release

bench-engine: bench-harness
	@$(call apt,libsqlite3-0 liblmdb-dev librocksdb-dev libtkrzw-dev xfsprogs btrfs-progs)
	cargo test $(BENCH_CARGO) --quiet
	$(BENCH) all >/dev/null
	$(BENCH) report --write docs/benchmarks.md
