# Holds today's code to every release: its programs run unchanged, and its processes share a store with today's.
# Each target runs for all releases, and has a form for one, such as `make compat-stores-07ce4c4`.

LINTS += lint-compat
COMPAT_PARTS := release c stores python java

# The commit of each release, and the newest format that it can read.
RELEASES := 69b1983 07ce4c4
COMMIT_69b1983 := 69b198327b671ac0d747a07349460a61812395f2
FORMAT_69b1983 := 1
COMMIT_07ce4c4 := 07ce4c4f681b80f2ed86285b3e6923036d8d2b65
FORMAT_07ce4c4 := 2

RELEASE_TREES := $(RELEASES:%=$(BUILD)/compat/%)
RELEASE_LIBRARIES := $(RELEASE_TREES:%=%/target/release/libhashkv.so)
RELEASE_TREE := $(BUILD)/compat/%
RELEASE_LIBRARY := $(RELEASE_TREE)/target/release/libhashkv.so
RELEASE_FEATURES_69b1983 := ffi
RELEASE_FEATURES_07ce4c4 := ffi,compression
# `make compat-stores COMPAT_LIBRARY=target/debug/libhashkv.so` takes a library that is built already.
COMPAT_LIBRARY ?= target/release/libhashkv.so

.PHONY: compat lint-compat $(foreach part,$(COMPAT_PARTS),compat-$(part) $(RELEASES:%=compat-$(part)-%))

compat: compat-c compat-stores compat-python compat-java
compat-release: $(RELEASE_LIBRARIES)
compat-c: $(RELEASES:%=compat-c-%)
compat-stores: $(RELEASES:%=compat-stores-%)
compat-python: $(RELEASES:%=compat-python-%)
compat-java: $(RELEASES:%=compat-java-%)

$(RELEASE_TREES): $(RELEASE_TREE):
	@tests/compat/unpack.sh $(COMMIT_$*) $@

$(RELEASE_LIBRARIES): $(RELEASE_LIBRARY): | $(RELEASE_TREE)
	@make/need-rust $(BUILD)/compat/$*/Cargo.toml
	cargo build --release --locked --lib --no-default-features --features $(RELEASE_FEATURES_$*) \
		--manifest-path $(BUILD)/compat/$*/Cargo.toml --target-dir $(BUILD)/compat/$*/target

$(RELEASES:%=compat-c-%): compat-c-%: $(RELEASE_LIBRARY) library
	@tests/compat/examples.sh $(BUILD)/compat/$*

$(RELEASES:%=compat-stores-%): compat-stores-%: $(RELEASE_LIBRARY) venv $(if $(filter file,$(origin COMPAT_LIBRARY)),library)
	HASHKV_RELEASED=$< HASHKV_RELEASED_FORMAT=$(FORMAT_$*) HASHKV_CURRENT=$(COMPAT_LIBRARY) \
		$(VENV)/bin/pytest -q -ra tests/compat

# On a busy machine, this test's second thread can get a turn before the first call. A real fault fails every try.
RACY_TEST := python/tests/test_threads.py::test_the_short_path_keeps_the_gil
# The first release's settings make every warning an error. This one, about a changed result, is new; the result is not.
PYTEST_FLAGS_69b1983 := -W ignore:memoize:RuntimeWarning:test_typed:106
# This test lists that release's private modules, which are no part of its API. Today's version of it runs in `make test`.
PYTEST_FLAGS_07ce4c4 := --deselect python/tests/test_imports.py::test_imports_point_down
RELEASE_PYTEST = cd $< && DJANGO_TESTS="$(abspath $(BUILD))/django/tests" "$(abspath $(VENV))/bin/pytest" -q $(PYTEST_FLAGS_$*)

$(RELEASES:%=compat-python-%): compat-python-%: $(RELEASE_TREE) python $(BUILD)/django/tests
	($(RELEASE_PYTEST) --cache-clear) && exit; \
	test "$$($(RELEASE_PYTEST) --last-failed --collect-only | grep ::)" = $(RACY_TEST) || exit; \
	for try in 1 2 3 4 5 6 7 8; do ($(RELEASE_PYTEST) $(RACY_TEST)) && exit; done; exit 1
	$</python/tests/clean-install $(PYTHON) $(PYTHON_DIST)/*.whl

$(RELEASES:%=compat-java-%): compat-java-%: $(RELEASE_TREE) java
	@tests/compat/java.sh $< "$(JDK)" bindings/java/core/target/hashkv-$(VERSION).jar

lint-compat: java-tools
	"$(JDK)/bin/javac" -Xlint:all -Werror -d $(BUILD)/compat/lint tests/compat/Members.java
