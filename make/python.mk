TESTS += test-python
LINTS += lint-python
BENCHES += bench-python bench-django bench-encryption-python
.PHONY: venv python test-python test-python-on lint-python bench-python bench-django \
	bench-encryption-python

PYTHON ?= python3
# `make python PYTHON_PROFILE=dev` builds sooner and runs slower.
PYTHON_PROFILE ?= release

VENV := $(BUILD)/venv
PIP := $(VENV)/bin/pip --quiet --disable-pip-version-check
PYTHON_CRATE := --manifest-path bindings/python/Cargo.toml
PYTHON_DIST := $(BUILD)/python-$(PYTHON_PROFILE)
PYTHON_SOURCES := pyproject.toml Cargo.toml $(wildcard bindings/python/Cargo.*) \
	$(shell find src bindings/python/src python/hashkv -type f -not -name '*.pyc')

venv: $(VENV)/.tools

$(VENV)/.tools: python/requirements.txt
	@$(call need,$(PYTHON),install Python 3.11 or later)
	$(PYTHON) -m venv $(VENV)
	$(PIP) install -r $<
	@touch $@

# The wheel is built from the sdist, as pip would for a user, so one build proves both.
# An sdist's files all have one date, which would let cargo take old output for current.
$(PYTHON_DIST)/.built: $(PYTHON_SOURCES) | venv
	@make/need-rust bindings/python/Cargo.toml
	rm -rf $(PYTHON_DIST)
	cargo clean --quiet $(PYTHON_CRATE) --profile $(PYTHON_PROFILE) -p hashkv -p hashkv-python
	$(VENV)/bin/maturin sdist --out $(PYTHON_DIST)
	PATH="$(abspath $(VENV))/bin:$$PATH" CARGO_TARGET_DIR="$(CURDIR)/bindings/python/target" \
		MATURIN_PEP517_ARGS="--profile $(PYTHON_PROFILE) --locked" \
		$(PIP) wheel --no-build-isolation --no-cache-dir -w $(PYTHON_DIST) $(PYTHON_DIST)/*.tar.gz
	@touch $@

python: $(PYTHON_DIST)/.built
	$(PIP) install --no-index --force-reinstall $(PYTHON_DIST)/*.whl

# Django's tests of a cache backend are only in its source distribution.
$(BUILD)/django/tests: python/requirements.txt | venv
	rm -rf $(@D)
	$(PIP) download --no-deps --no-binary django --constraint $< --dest $(@D) django
	tar -xmf $(@D)/*.tar.gz -C $(@D) --strip-components 1 --wildcards '*/tests/cache/*'

test-python: python $(BUILD)/django/tests
	DJANGO_TESTS=$(abspath $(BUILD))/django/tests $(VENV)/bin/pytest -q
	$(VENV)/bin/python -m mypy.stubtest hashkv
	python/tests/clean-install $(PYTHON) $(PYTHON_DIST)/*.whl

# `make test-python-on OTHER_PYTHON=python3.14` tests the same wheel on another interpreter.
OTHER_VENV := $(BUILD)/venv-other
test-python-on: $(PYTHON_DIST)/.built $(BUILD)/django/tests
	$(or $(OTHER_PYTHON),$(error name an interpreter, as in OTHER_PYTHON=python3.14)) \
		-m venv --clear $(OTHER_VENV)
	$(OTHER_VENV)/bin/pip --quiet --disable-pip-version-check install \
		-r python/requirements.txt $(PYTHON_DIST)/*.whl
	DJANGO_TESTS=$(abspath $(BUILD))/django/tests $(OTHER_VENV)/bin/pytest -q

lint-python: venv
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy
	cargo fmt $(PYTHON_CRATE) --check
	PYO3_PYTHON="$(abspath $(VENV))/bin/python" cargo clippy $(PYTHON_CRATE) --locked -- -D warnings

bench-python: python
	$(PIP) install -r benches/python/requirements.txt
	$(VENV)/bin/python benches/python/compare.py --folder $(BUILD) $(PYTHON_BENCH_FLAGS)

bench-encryption-python: python
	$(PIP) install -r benches/python/requirements.txt
	$(VENV)/bin/python benches/python/encryption.py --folder $(BUILD) $(PYTHON_BENCH_FLAGS)

bench-django: python
	@make/install-packages redis-server
	$(PIP) install -r benches/python/requirements.txt
	$(VENV)/bin/python benches/python/django_caches.py --folder $(BUILD)
