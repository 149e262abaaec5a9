# Each part of the project adds its targets to TESTS, LINTS and BENCHES from its own file in make/.

BUILD := build
VERSION := $(shell sed -n 's/^version = "\(.*\)"/\1/p' Cargo.toml | head -n 1)
TESTS :=
LINTS :=
BENCHES :=

# $(call need,command,how to get it)
need = command -v $(1) >/dev/null || { echo "$(1) is missing: $(2)" >&2; exit 1; }
# $(call apt,Debian packages)
apt = make/install-packages $(1)

.DEFAULT_GOAL := library
.NOTPARALLEL:
.PHONY: library test lint bench clean

library:
	@make/need-rust Cargo.toml
	@$(call need,cc,install a C compiler)
	cargo build --release --locked

include $(sort $(wildcard make/*.mk))

test: $(TESTS)
lint: $(LINTS)
bench: $(BENCHES)

clean:
	rm -rf $(BUILD) dist target bindings/*/target bindings/java/*/target
