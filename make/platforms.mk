# Other systems, processors and page sizes, from an x86-64 Linux machine. None of this is part of `make test`.

LINTS += lint-platforms
.PHONY: check-macos test-posix test-pages test-arm64 arm64-engine arm64-c arm64-pages arm64-stores arm64-build
.PHONY: test-musl lint-platforms

ENGINE_TESTS := --lib --test api --test format --test concurrency --test system
PAGE_SIZES ?= 16384 65536
LARGE_PAGES := tests/platforms/large_pages.c

MACOS := aarch64-apple-darwin
# zig is the C compiler for zstd, and a linker that knows which functions macOS has.
MACOS_CARGO = $(CROSS_ENV) RUSTFLAGS='-D warnings' make/with-target $(MACOS) cargo-zigbuild

check-macos: cross-tools
	$(MACOS_CARGO) check --locked --target $(MACOS) --all-targets
	$(MACOS_CARGO) check --locked --target $(MACOS) $(PYTHON_CRATE)
	$(MACOS_CARGO) build --locked --target $(MACOS)

# In a copy, so that nothing in target/ is left with that back end. `POSIX_TESTS=test-engine` runs one part.
POSIX_TESTS ?= test
test-posix:
	@command -v rsync >/dev/null || $(call apt,rsync)
	@mkdir -p $(BUILD)/posix
	rsync --archive --delete --exclude=/.git --filter=':- .gitignore' ./ $(BUILD)/posix
	RUSTFLAGS='--cfg hashkv_posix' make -C $(BUILD)/posix $(POSIX_TESTS)

$(BUILD)/large-pages.so: $(LARGE_PAGES)
	@mkdir -p $(@D)
	$(CC) $(C_FLAGS) -shared -fPIC $< -o $@

test-pages: $(BUILD)/large-pages.so system-test-tools
	for size in $(PAGE_SIZES); do \
		HASHKV_TEST_PAGE_SIZE=$$size cargo test --locked --quiet $(ENGINE_TESTS) \
			--config 'target."cfg(unix)".runner = ["env", "LD_PRELOAD=$(abspath $<)"]' || exit; \
	done

MUSL := x86_64-unknown-linux-musl
test-musl: system-test-tools
	@$(call apt,musl-tools)
	CARGO_TARGET_DIR='$(abspath $(CROSS))' make/with-target $(MUSL) \
		cargo test --locked --quiet --no-fail-fast --target $(MUSL) $(ENGINE_TESTS)

ARM64 := aarch64-unknown-linux-gnu
ARM64_BUILT := $(CROSS)/$(ARM64)/debug
ARM64_CC := aarch64-linux-gnu-gcc
# The first Graviton's processor. It has the checksum instructions, and is emulated sooner than later ones.
ARM64_ENV := QEMU_CPU=cortex-a72 QEMU_LD_PREFIX=/usr/aarch64-linux-gnu HASHKV_TEST_EMULATOR=qemu-aarch64
ARM64_CARGO = $(ARM64_ENV) CARGO_TARGET_DIR='$(abspath $(CROSS))' \
	CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_LINKER=$(ARM64_CC) CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_RUNNER=qemu-aarch64 \
	make/with-target $(ARM64) cargo
ARM64_TEST = $(ARM64_CARGO) test --locked --quiet --target $(ARM64)
ARM64_LARGE_PAGES = QEMU_SET_ENV=LD_PRELOAD='$(abspath $(ARM64_BUILT))/large-pages.so'
# These would measure qemu's threads and memory, or start a program without it.
ARM64_SKIPPED := resource_usage:: limits:: many_stores:: a_rust_program_keeps_its_hook
# qemu aborts a forked child that starts a thread, lacks the ioctl that cuts the power, and ignores MADV_POPULATE_WRITE.
ARM64_SKIPPED += forks:: a_forked_child_reads_trains forked_writers_need_no_key power_cut:: copy_on_write::on_
# qemu does not let a program install a seccomp filter.
ARM64_SKIPPED += sandboxes::a_ sandboxes::without_ writers_that_take_turns

test-arm64: arm64-stores arm64-c arm64-pages arm64-engine

arm64-build:
	@$(call apt,gcc-aarch64-linux-gnu libc6-dev-arm64-cross qemu-user)
	$(ARM64_CARGO) build --locked --target $(ARM64)
	$(ARM64_CC) $(C_FLAGS) -shared -fPIC $(LARGE_PAGES) -o $(ARM64_BUILT)/large-pages.so

# Emulation is too slow for more than one seed of each property test.
arm64-engine: arm64-build system-test-tools
	HASHKV_SEED=0 $(ARM64_TEST) --no-fail-fast $(ENGINE_TESTS) -- $(ARM64_SKIPPED:%=--skip %)

arm64-pages: arm64-build
	for size in $(PAGE_SIZES); do \
		export HASHKV_TEST_PAGE_SIZE=$$size $(ARM64_LARGE_PAGES); \
		$(ARM64_TEST) --test api --test format && $(ARM64_TEST) --lib -- sys:: index:: || exit; \
	done

$(ARM64_BUILT)/c/tests/%: C_FLAGS += -D_GNU_SOURCE
$(ARM64_BUILT)/c/%: %.c $(C_HEADERS) | arm64-build
	@mkdir -p $(@D)
	@$(ARM64_CC) $(C_FLAGS) $< -L$(ARM64_BUILT) -Wl,-rpath,'$(abspath $(ARM64_BUILT))' -lhashkv -pthread -o $@

arm64-c: $(C_SOURCES:%.c=$(ARM64_BUILT)/c/%)
	@$(ARM64_ENV) tests/c/run.sh $(ARM64_BUILT)/c $(C_SOURCES)

arm64-stores: arm64-build
	cargo build --locked
	@$(ARM64_ENV) HASHKV_TEST_PAGE_SIZE=65536 $(ARM64_LARGE_PAGES) \
		tests/platforms/exchange.sh target/debug/hashkv $(ARM64_BUILT)/hashkv

lint-platforms:
	cargo clippy --locked --lib -- -D warnings --cfg hashkv_posix
	rustfmt --check --edition 2024 src/sys/os/*/*.rs
	$(CC) $(C_FLAGS) -fsyntax-only $(LARGE_PAGES)
