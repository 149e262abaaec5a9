LINTS += lint-bench
BENCHES += bench-engine
.PHONY: bench-tools lint-bench bench-harness bench-engine

BENCH_MANIFEST := --manifest-path benches/engine/Cargo.toml
BENCH_CARGO := $(BENCH_MANIFEST) --locked --target-dir $(BUILD)/bench/target
BENCH := $(BUILD)/bench/target/release/bench

# The Rust peers need a newer compiler than hashkv does.
bench-tools:
	@make/need-rust benches/engine/Cargo.toml

# The C peers are loaded at run time, so linting and building need none of their packages.
lint-bench: bench-tools
	cargo fmt $(BENCH_MANIFEST) --check
	cargo clippy $(BENCH_CARGO) --all-targets -- -D warnings

bench-harness: bench-tools library
	cargo build $(BENCH_CARGO) --release

bench-engine: bench-harness
	@$(call apt,liblmdb-dev librocksdb-dev libtkrzw-dev)
	cargo test $(BENCH_CARGO) --quiet
	$(BENCH) all >/dev/null
	$(BENCH) report --write docs/benchmarks.md
