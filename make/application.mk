# One application with every feature on, from the installed wheel. The soak runs every combination of its cases.

TESTS += test-application
.PHONY: test-application soak soak-application

APPLICATION_TEST = HASHKV_TEST_WHEEL="$$(realpath $(PYTHON_DIST)/*.whl)" $(VENV)/bin/pytest -q tests/application

test-application: python
	@[ "$$(id -u)" != 0 ] || $(call apt,e2fsprogs xfsprogs)
	$(APPLICATION_TEST)

soak: soak-application

soak-application: python
	@[ "$$(id -u)" != 0 ] || $(call apt,e2fsprogs xfsprogs)
	HASHKV_SOAK=1 $(APPLICATION_TEST)
