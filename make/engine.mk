TESTS += test-engine
LINTS += lint-engine
.PHONY: test-engine lint-engine

test-engine:
	@$(call need,cargo,install Rust 1.88 or later with rustup)
	cargo test --locked

lint-engine:
	cargo fmt --check
	cargo clippy --locked --all-targets -- -D warnings
