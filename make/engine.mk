TESTS += test-engine
LINTS += lint-engine
.PHONY: quick system-test-tools test-engine lint-engine

quick:
	@make/need-rust Cargo.toml
	cargo test --locked --quiet --test api --test format --test layers

# The system tests mount file systems, which only root may do.
system-test-tools:
	@make/need-rust Cargo.toml
	@[ "$$(id -u)" != 0 ] || $(call apt,e2fsprogs xfsprogs btrfs-progs bindfs)
	@command -v rsync >/dev/null || $(call apt,rsync)

test-engine: system-test-tools
	cargo test --locked --no-fail-fast

lint-engine:
	cargo fmt --check
	cargo clippy --locked --features s3 --all-targets -- -D warnings
