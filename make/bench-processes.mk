# The benchmarks that are small C programs: the change feed, replication and encryption.

LINTS += lint-bench-processes
BENCHES += bench-feed bench-replication bench-encryption
.PHONY: bench-feed bench-replication bench-encryption lint-bench-processes

PROCESS_BENCH_SOURCES := $(wildcard benches/processes/*.c)
PROCESS_BENCH_SCRATCH := $(BUILD)/bench-processes
# $(call run-process-bench,program)
run-process-bench = rm -rf $(PROCESS_BENCH_SCRATCH) && mkdir -p $(PROCESS_BENCH_SCRATCH) && \
	cd $(PROCESS_BENCH_SCRATCH) && PATH='$(CURDIR)/target/release':"$$PATH" $(C_RUN) '$(abspath $(1))'

$(BUILD)/bench-%: benches/processes/%.c benches/processes/common.h include/hashkv.h | library
	@mkdir -p $(@D)
	$(CC) $(C_FLAGS) -O2 -D_GNU_SOURCE $< $(C_LIBS) -o $@

bench-feed: $(BUILD)/bench-feed
	@$(call apt,redis-server)
	@$(call run-process-bench,$<)

bench-replication: $(BUILD)/bench-replication
	@$(call run-process-bench,$<)

bench-encryption: $(BUILD)/bench-encryption
	head -c 32 /dev/urandom >$(BUILD)/bench.key
	@$(call run-process-bench,$<) key_file=off 'key_file=$(abspath $(BUILD))/bench.key'

lint-bench-processes:
	$(CC) $(C_FLAGS) -D_GNU_SOURCE -fsyntax-only $(PROCESS_BENCH_SOURCES)
