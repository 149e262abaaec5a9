# `cargo test` runs tests/concurrency and tests/system briefly. This runs them twenty times as long.
.PHONY: soak soak-processes

soak: soak-processes

soak-processes: system-test-tools
	HASHKV_SOAK=1 cargo test --locked --test concurrency --test system
