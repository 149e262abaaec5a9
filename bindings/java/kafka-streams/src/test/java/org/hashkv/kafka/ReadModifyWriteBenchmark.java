package org.hashkv.kafka;

import java.io.IOException;
import java.nio.file.Files;
import java.nio.file.Path;
import java.util.Locale;
import java.util.Map;
import java.util.Properties;
import java.util.SplittableRandom;
import org.apache.kafka.common.serialization.Serdes;
import org.apache.kafka.common.utils.Utils;
import org.apache.kafka.streams.StreamsConfig;
import org.apache.kafka.streams.state.KeyValueBytesStoreSupplier;
import org.apache.kafka.streams.state.RocksDBConfigSetter;
import org.apache.kafka.streams.state.Stores;
import org.apache.kafka.streams.state.TimestampedKeyValueStore;
import org.apache.kafka.streams.state.ValueAndTimestamp;
import org.apache.kafka.test.InternalMockProcessorContext;
import org.rocksdb.BlockBasedTableConfig;
import org.rocksdb.Cache;
import org.rocksdb.LRUCache;
import org.rocksdb.Options;

/**
 * Measures the store calls of count(): get a uniformly random key, add one, put it back. Serdes and Kafka's metering
 * layer are included; the record cache and the changelog, which cost the same for every store, are not. Kafka runs
 * RocksDB without its write-ahead log, while hashkv keeps its defaults: it logs every write and syncs each second.
 */
public final class ReadModifyWriteBenchmark {
    private static final int KEYS = 2_000_000;
    private static final int WARM_UP_UPDATES = 250_000;
    private static final int UPDATES = 1_000_000;
    private static final int WRITES_PER_COMMIT = 10_000;

    private ReadModifyWriteBenchmark() {}

    /** Takes a scratch directory, and then the names of the {@link Guarantee}s to measure. */
    public static void main(String[] arguments) throws IOException {
        Path scratch = Files.createDirectories(Path.of(arguments[0]));
        KeyValueBytesStoreSupplier rocksDb = Stores.persistentTimestampedKeyValueStore(Task.STORE);
        for (int i = 1; i < arguments.length; i++) {
            Guarantee guarantee = Guarantee.valueOf(arguments[i]);
            System.out.printf(Locale.ROOT, "%s: %,d read-modify-writes over %,d keys%n", guarantee, UPDATES, KEYS);
            double hashkv = measure(HashKVStores.keyValueStore(Task.STORE), Map.of(), guarantee, scratch);
            report("hashkv", hashkv, hashkv);
            report("RocksDB, as built in", measure(rocksDb, Map.of(), guarantee, scratch), hashkv);
            Map<String, Object> tuned = Map.of(StreamsConfig.ROCKSDB_CONFIG_SETTER_CLASS_CONFIG, LargeCache.class);
            report("RocksDB, 1 GiB cache", measure(rocksDb, tuned, guarantee, scratch), hashkv);
        }
    }

    private static void report(String store, double nanos, double hashkvNanos) {
        System.out.printf(Locale.ROOT, "  %-22s %,8.0f ns each  %5.1fx%n", store, nanos, nanos / hashkvNanos);
    }

    private static double measure(KeyValueBytesStoreSupplier supplier, Map<String, Object> settings,
            Guarantee guarantee, Path scratch) throws IOException {
        Path directory = Files.createTempDirectory(scratch, "state");
        Properties config = guarantee.config(directory);
        config.putAll(settings);
        TimestampedKeyValueStore<String, Long> store = Task.init(
                Stores.timestampedKeyValueStoreBuilder(supplier, Serdes.String(), Serdes.Long())
                        .withLoggingDisabled()
                        .build(),
                new InternalMockProcessorContext<>(directory.toFile(), new StreamsConfig(config)));
        try {
            for (int i = 0; i < KEYS; i++) {
                write(store, key(i), 0, i);
            }
            SplittableRandom random = new SplittableRandom(1);
            update(store, random, WARM_UP_UPDATES);
            long start = System.nanoTime();
            update(store, random, UPDATES);
            double nanos = (double) (System.nanoTime() - start) / UPDATES;
            checkTotal(store, WARM_UP_UPDATES + UPDATES);
            return nanos;
        } finally {
            store.close();
            Utils.delete(directory.toFile());
        }
    }

    private static void update(TimestampedKeyValueStore<String, Long> store, SplittableRandom random, int count) {
        for (int i = 0; i < count; i++) {
            String key = key(random.nextInt(KEYS));
            write(store, key, store.get(key).value() + 1, i);
        }
    }

    private static void write(TimestampedKeyValueStore<String, Long> store, String key, long count, long sequence) {
        store.put(key, ValueAndTimestamp.make(count, sequence));
        if ((sequence + 1) % WRITES_PER_COMMIT == 0) {
            store.commit(Map.of(Task.CHANGELOG, sequence));
        }
    }

    private static void checkTotal(TimestampedKeyValueStore<String, Long> store, long expected) {
        long total = 0;
        try (var entries = store.all()) {
            while (entries.hasNext()) {
                total += entries.next().value.value();
            }
        }
        if (total != expected) {
            throw new AssertionError("the counts add up to " + total + ", not " + expected);
        }
    }

    /** Returns a 16-byte key. */
    private static String key(int number) {
        return "user:" + (10_000_000_000L + number);
    }

    /** Lets RocksDB keep the whole store in memory, as the page cache does for hashkv. */
    public static final class LargeCache implements RocksDBConfigSetter {
        private final Cache cache = new LRUCache(1L << 30);

        public LargeCache() {}

        @Override
        public void setConfig(String store, Options options, Map<String, Object> config) {
            options.setTableFormatConfig(((BlockBasedTableConfig) options.tableFormatConfig()).setBlockCache(cache));
        }

        @Override
        public void close(String store, Options options) {
            cache.close();
        }
    }
}
