# The C library: its header, examples, tests, demo and installation.

TESTS += test-c
LINTS += lint-c
.PHONY: header demo install test-c test-packaging lint-c

PREFIX ?= /usr/local
LIBDIR ?= $(PREFIX)/lib
FILE ?= docs/c.md

C_BUILD := $(BUILD)/c
C_SOURCES := $(wildcard examples-c/*.c tests/c/*.c)
C_DEMO_SOURCES := $(wildcard examples-c/demo/*.c)
C_HEADERS := include/hashkv.h $(wildcard examples-c/*.h examples-c/demo/*.h tests/c/*.h)
C_FLAGS := -std=c99 -O1 -g -Wall -Wextra -Wpedantic -Werror -Iinclude
C_LIBS := -Ltarget/release -lhashkv -pthread
C_RUN := LD_LIBRARY_PATH='$(CURDIR)/target/release'

ifeq ($(shell uname),Darwin)
C_LIBS += -liconv
# These need glibc's malloc, and pthread barriers.
C_SOURCES := $(filter-out tests/c/allocations.c tests/c/threads.c,$(C_SOURCES))
else
ELF_TESTS := tests/c/abi.sh tests/c/installed.sh
endif

CBINDGEN_VERSION := 0.29.4
CBINDGEN_ROOT := $(BUILD)/cbindgen-$(CBINDGEN_VERSION)
CBINDGEN := $(CBINDGEN_ROOT)/bin/cbindgen
CBINDGEN_RUN := $(CBINDGEN) --quiet --config cbindgen.toml src/ffi/mod.rs

$(CBINDGEN):
	CARGO_PROFILE_DEV_DEBUG=false cargo install --quiet --locked --debug --root $(CBINDGEN_ROOT) \
		cbindgen@$(CBINDGEN_VERSION)

header: $(CBINDGEN)
	$(CBINDGEN_RUN) --output include/hashkv.h

$(C_BUILD)/tests/%: C_FLAGS += -D_GNU_SOURCE
$(C_BUILD)/%: %.c $(C_HEADERS) | library
	@mkdir -p $(@D)
	@$(CC) $(C_FLAGS) $< $(C_LIBS) -o $@

$(C_BUILD)/demo: $(C_DEMO_SOURCES) $(C_HEADERS) | library
	@mkdir -p $(@D)
	$(CC) $(C_FLAGS) $(C_DEMO_SOURCES) $(C_LIBS) -o $@

# Paths go through the environment, where spaces, quotes and dollar signs are safe.
demo: export DEMO_FILE = $(value FILE)
demo: $(C_BUILD)/demo
	@rm -rf $(BUILD)/demo-store
	@$(C_RUN) $< $(BUILD)/demo-store "$$DEMO_FILE" $(ENCODING)

# Without cargo, as under sudo, this installs what an earlier `make` built.
install: $(if $(shell command -v cargo || test -e target/release/hashkv || echo unbuilt),library)
	@packaging/install.sh $(VERSION) "$(PREFIX)" "$(LIBDIR)" "$(DESTDIR)"

test-c: $(C_SOURCES:%.c=$(C_BUILD)/%) $(C_BUILD)/demo
	@$(call apt,valgrind cmake pkg-config g++)
	@$(C_RUN) tests/c/run.sh $(C_BUILD) $(C_SOURCES)
	@$(C_RUN) tests/c/demo.sh $(C_BUILD)/demo
	@name='$(C_BUILD)/it costs $$5.txt'; echo tea >"$$name" && make -s demo FILE="$$name" >/dev/null
	@for script in $(ELF_TESTS); do $$script || exit; done

# Compiles the crate twice more, so it is left out of `make test`. Run it before a release.
test-packaging:
	@tests/c/crate.sh

lint-c: $(CBINDGEN)
	@$(CBINDGEN_RUN) | diff -u include/hashkv.h - || \
		{ echo "include/hashkv.h is stale: run \`make header\`" >&2; exit 1; }
	$(CC) $(C_FLAGS) -D_GNU_SOURCE -fsyntax-only $(C_SOURCES) $(C_DEMO_SOURCES)
