# The long runs. The short ones are part of `cargo test`, in test-engine.
LINTS += lint-fuzz
.PHONY: soak fuzz lint-fuzz

FUZZ_SECONDS ?= 60
FUZZ_TARGETS ?= $(basename $(notdir $(wildcard fuzz/targets/*.rs)))
CARGO_FUZZ := $(BUILD)/cargo-fuzz/bin/cargo-fuzz

# Sixty times the seeds make about a million crash states.
soak:
	@make/need-rust Cargo.toml
	HASHKV_SOAK=60 cargo test --locked --profile soak --lib -- --show-output tests::crashes tests::forgery tests::model

$(CARGO_FUZZ):
	cargo install cargo-fuzz --version 0.13.2 --locked --debug --root $(BUILD)/cargo-fuzz

# A store has some 20,000 features. Weighing them (entropic), naming each new function and tracing each comparison
# would take longer than the runs themselves.
fuzz: $(CARGO_FUZZ)
	@cargo +nightly --version >/dev/null || { echo "nightly Rust is missing: rustup toolchain install nightly" >&2; exit 1; }
	@$(call need,c++,install a C++ compiler)
	for target in $(FUZZ_TARGETS); do \
		RUSTUP_TOOLCHAIN=nightly $(CARGO_FUZZ) run --debug-assertions --no-trace-compares --codegen-units 16 \
			--target-dir $(BUILD)/fuzz $$target -- -entropic=0 -print_funcs=0 \
			-max_total_time=$(FUZZ_SECONDS) -max_len=64 -len_control=0 -timeout=20 -malloc_limit_mb=16 || exit 1; \
	done

lint-fuzz:
	cargo fmt --check --manifest-path fuzz/Cargo.toml
