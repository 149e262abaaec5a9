# What a release consists of, built and checked on an x86-64 Linux machine and left in dist/.

.PHONY: cross-tools wheel archives jar dist

ARCHITECTURES := x86_64 aarch64
# That of manylinux2014. zig links against it, whatever this machine has.
GLIBC := 2.17
WHEEL_TAGS := manylinux_$(subst .,_,$(GLIBC)) musllinux_1_2
WHEEL_PYTHONS ?= 3.11 3.12 3.13
MUSL_PYTHON ?= $(BUILD)/musl-python/bin/python3
# An Opteron of 2003 has nothing but what every x86-64 processor has.
OLDEST_x86_64 := qemu-x86_64 -cpu Opteron_G1
OLDEST_aarch64 := qemu-aarch64 -cpu cortex-a53 -L /usr/aarch64-linux-gnu

CROSS := $(BUILD)/cross
CROSS_VENV := $(BUILD)/cross-venv
# The crate aegis passes -mtune=native. zig would then use every instruction of this machine's processor.
CROSS_ENV = PATH="$(abspath $(CROSS_VENV))/bin:$$PATH" CARGO_TARGET_DIR='$(abspath $(CROSS))' \
	CFLAGS_x86_64_unknown_linux_gnu=-mcpu=baseline

cross-tools: $(CROSS_VENV)/.tools

$(CROSS_VENV)/.tools: packaging/requirements.txt
	@$(call need,$(PYTHON),install Python 3.11 or later)
	$(PYTHON) -m venv $(CROSS_VENV)
	$(CROSS_VENV)/bin/pip --quiet --disable-pip-version-check install -r $<
	@touch $@

$(BUILD)/musl-python/bin/python3:
	make/musl-python $(BUILD)/musl-python

wheel: cross-tools $(MUSL_PYTHON)
	@$(call apt,patchelf qemu-user)
	@for version in $(WHEEL_PYTHONS); do make/find-python $$version >/dev/null || exit; done
	rm -f dist/libhashkv-*
	$(CROSS_ENV) maturin sdist --out dist
	for tag in $(WHEEL_TAGS); do for architecture in $(ARCHITECTURES); do \
		$(CROSS_ENV) packaging/wheel.sh $$architecture $$tag || exit; \
	done; done
	$(CROSS_ENV) abi3audit --strict --summary dist/*.whl
	for version in $(WHEEL_PYTHONS); do \
		python/tests/clean-install "$$(make/find-python $$version)" dist/*manylinux*_x86_64.whl || exit; \
	done
	python/tests/clean-install $(MUSL_PYTHON) dist/*musllinux*_x86_64.whl
	HASHKV_TEST_EMULATOR='$(OLDEST_x86_64)' python/tests/clean-install $(PYTHON) dist/*manylinux*_x86_64.whl

archives: cross-tools
	@$(call apt,binutils gcc-aarch64-linux-gnu libc6-dev-arm64-cross qemu-user pkg-config)
	$(foreach each,$(ARCHITECTURES), \
		$(CROSS_ENV) packaging/archive.sh $(VERSION) $(each) $(GLIBC) $(BUILD)/archives && \
		tests/platforms/archive.sh dist/hashkv-$(VERSION)-linux-$(each).tar.gz $(GLIBC) $(each)-linux-gnu-gcc \
			$(OLDEST_$(each)) &&) true

# The folders have Java's names for the processors.
jar: java-tools archives
	install -D $(BUILD)/archives/x86_64/lib/libhashkv.so $(BUILD)/jar/linux-amd64/libhashkv.so
	install -D $(BUILD)/archives/aarch64/lib/libhashkv.so $(BUILD)/jar/linux-aarch64/libhashkv.so
	rm -rf bindings/java/core/target/dist
	$(MAVEN) --quiet --projects core -Dmaven.test.skip=true -Dnative.libraries='$(abspath $(BUILD))/jar' package
	cp bindings/java/core/target/dist/hashkv-$(VERSION).jar dist
	tests/platforms/jar.sh dist/hashkv-$(VERSION).jar "$(JDK)"

dist: wheel archives jar
	cd dist && sha256sum *hashkv-$(VERSION)* >SHA256SUMS
