# The licence notices of the code that the packages contain. The file is checked in, so that a build from the sdist has it.

LINTS += lint-notices
.PHONY: notices lint-notices

$(BUILD)/LICENSE-THIRD-PARTY: Cargo.toml Cargo.lock $(wildcard bindings/python/Cargo.*) packaging/notices.py \
		packaging/rust-notice.txt
	@mkdir -p $(@D)
	$(PYTHON) packaging/notices.py >$@.new
	@mv $@.new $@

notices: $(BUILD)/LICENSE-THIRD-PARTY
	cp $< LICENSE-THIRD-PARTY

lint-notices: $(BUILD)/LICENSE-THIRD-PARTY
	@diff -u LICENSE-THIRD-PARTY $< || { echo "LICENSE-THIRD-PARTY is stale: run \`make notices\`" >&2; exit 1; }

wheel archives: lint-notices
