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

# `make` and `make install` add these cargo features to the command. The demo and the tests build sooner without them.
COMMAND_FEATURES ?= s3

.DEFAULT_GOAL := all
.NOTPARALLEL:
.PHONY: all library test lint bench clean

all install: FEATURES = $(COMMAND_FEATURES)
all: library

library:
	@make/need-rust Cargo.toml
	@$(call need,cc,install a C compiler)
	cargo build --release --locked $(FEATURES:%=--features %)

include $(sort $(wildcard make/*.mk))

test: $(TESTS)
lint: $(LINTS)
bench: $(BENCHES)

clean:
	rm -rf $(BUILD) dist target bindings/*/target bindings/java/*/target
