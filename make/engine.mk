TESTS += test-engine
LINTS += lint-engine
.PHONY: test-engine lint-engine

test-engine:
	@make/need-rust Cargo.toml
	cargo test --locked

lint-engine:
	cargo fmt --check
	cargo clippy --locked --all-targets -- -D warnings
