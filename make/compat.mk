# Holds today's code to the last release: its programs run unchanged, and its processes share a store with today's.

LINTS += lint-compat
.PHONY: compat compat-release compat-c compat-python compat-java compat-stores lint-compat

RELEASE := 69b198327b671ac0d747a07349460a61812395f2
RELEASE_TREE := $(BUILD)/compat/$(RELEASE)
RELEASE_LIBRARY := $(RELEASE_TREE)/target/release/libhashkv.so
# `make compat-stores COMPAT_LIBRARY=target/debug/libhashkv.so` takes a library that is built already.
COMPAT_LIBRARY ?= target/release/libhashkv.so

compat: compat-c compat-stores compat-python compat-java

$(RELEASE_TREE):
	@tests/compat/unpack.sh $(RELEASE) $@

$(RELEASE_LIBRARY): | $(RELEASE_TREE)
	@make/need-rust $(RELEASE_TREE)/Cargo.toml
	cargo build --release --locked --lib --no-default-features --features ffi \
		--manifest-path $(RELEASE_TREE)/Cargo.toml --target-dir $(RELEASE_TREE)/target

compat-release: $(RELEASE_LIBRARY)

compat-c: $(RELEASE_LIBRARY) library
	@tests/compat/examples.sh $(RELEASE_TREE)

compat-stores: $(RELEASE_LIBRARY) venv $(if $(filter file,$(origin COMPAT_LIBRARY)),library)
	HASHKV_RELEASED=$(RELEASE_LIBRARY) HASHKV_CURRENT=$(COMPAT_LIBRARY) $(VENV)/bin/pytest -q -ra tests/compat

# On a busy machine, this test's second thread can get a turn before the first call. A real fault fails every try.
RACY_TEST := python/tests/test_threads.py::test_the_short_path_keeps_the_gil
# The release's settings make every warning an error. This one, about a changed result, is new; the result is not.
NEW_WARNING := -W ignore:memoize:RuntimeWarning:test_typed:106
RELEASE_PYTEST = cd $(RELEASE_TREE) && "$(abspath $(VENV))/bin/pytest" -q $(NEW_WARNING)

compat-python: $(RELEASE_TREE) python
	($(RELEASE_PYTEST) --cache-clear) && exit; \
	test "$$($(RELEASE_PYTEST) --last-failed --collect-only | grep ::)" = $(RACY_TEST) || exit; \
	for try in 1 2 3 4 5 6 7 8; do ($(RELEASE_PYTEST) $(RACY_TEST)) && exit; done; exit 1
	$(RELEASE_TREE)/python/tests/clean-install $(PYTHON) $(PYTHON_DIST)/*.whl

compat-java: $(RELEASE_TREE) java
	@tests/compat/java.sh $(RELEASE_TREE) "$(JDK)" bindings/java/core/target/hashkv-$(VERSION).jar

lint-compat: java-tools
	"$(JDK)/bin/javac" -Xlint:all -Werror -d $(BUILD)/compat/lint tests/compat/Members.java
