# Replication to buckets, with the command from the Python package and a server that the tests start on loopback.

TESTS += test-buckets
.PHONY: test-buckets test-seaweedfs

test-buckets: python
	$(VENV)/bin/pytest -q tests/buckets

WEED := $(BUILD)/seaweedfs/bin/weed

$(WEED):
	@$(call need,micromamba,install it or pass WEED=/path/to/weed)
	micromamba create --yes --quiet --prefix $(abspath $(BUILD))/seaweedfs --channel conda-forge seaweedfs

test-seaweedfs: python $(WEED)
	HASHKV_TEST_WEED='$(abspath $(WEED))' $(VENV)/bin/pytest -q tests/buckets
