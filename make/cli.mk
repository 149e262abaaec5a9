BENCHES += bench-cli
.PHONY: test-cli bench-cli cli-test-tools

# LMDB's and RocksDB's own tools, script(1) to give the command a terminal, and strace to kill it at a chosen call.
cli-test-tools:
	@$(call apt,lmdb-utils rocksdb-tools bsdutils strace zstd)

# The root `cargo test` runs the command's tests too.
test-engine: cli-test-tools

test-cli: cli-test-tools
	cargo test --locked --test cli

bench-cli: library
	@$(call apt,lmdb-utils time)
	benches/load-mdb-dump target/release/hashkv $(BUILD)
