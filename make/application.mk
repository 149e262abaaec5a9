# One application with every feature on, from the installed wheel. The soak runs every combination of its cases.

TESTS += test-application
.PHONY: test-application soak soak-application

# Each wait in the test has its own timeout, which stops the application's processes. pytest's timeout would leave them
# running, so it must come later.
APPLICATION_TEST = HASHKV_TEST_WHEEL="$$(realpath $(PYTHON_DIST)/*.whl)" \
	$(VENV)/bin/pytest -q -o faulthandler_timeout=600 tests/application

test-application: python
	@[ "$$(id -u)" != 0 ] || $(call apt,e2fsprogs xfsprogs)
	$(APPLICATION_TEST)

soak: soak-application

soak-application: python
	@[ "$$(id -u)" != 0 ] || $(call apt,e2fsprogs xfsprogs)
	HASHKV_SOAK=1 $(APPLICATION_TEST)
