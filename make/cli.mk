BENCHES += bench-cli
.PHONY: test-cli bench-cli cli-test-tools

# LMDB's own mdb_dump and mdb_load, and script(1) to give the command a terminal.
cli-test-tools:
	@$(call apt,lmdb-utils bsdutils)

# The root `cargo test` runs the command's tests too.
test-engine: cli-test-tools

test-cli: cli-test-tools
	cargo test --locked --test cli

bench-cli: library
	@$(call apt,lmdb-utils time)
	benches/load-mdb-dump target/release/hashkv $(BUILD)
