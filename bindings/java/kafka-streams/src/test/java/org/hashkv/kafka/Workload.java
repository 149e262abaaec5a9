package org.hashkv.kafka;

import java.time.Duration;
import java.util.Arrays;
import java.util.HexFormat;
import java.util.Locale;
import java.util.Properties;
import java.util.random.RandomGenerator;
import org.apache.kafka.streams.StreamsConfig;

/** What the window benchmarks run: one event a millisecond, on uniformly random keys, up to a second out of order. */
enum Workload {
    WINDOWED_COUNT, SESSION_COUNT, STREAM_JOIN;

    static final int KEYS = 100_000;
    /** The size of a window, the gap between sessions, and how far apart two events may be and still join. */
    static final Duration SPAN = Duration.ofMinutes(1);
    static final Duration GRACE = Duration.ofMinutes(1);

    /** Returns a 16-byte key. */
    static String key(int keys, RandomGenerator random) {
        return "user:" + (10_000_000_000L + random.nextInt(keys));
    }

    static long time(long event, RandomGenerator random) {
        return event + random.nextInt(1000);
    }

    /** Returns a 100-byte value. */
    static String payload(RandomGenerator random) {
        byte[] bytes = new byte[50];
        random.nextBytes(bytes);
        return HexFormat.of().formatHex(bytes);
    }

    static void onHashKV(Properties config) {
        config.put(StreamsConfig.DSL_STORE_SUPPLIERS_CLASS_CONFIG, HashKVDslStoreSuppliers.class);
    }

    static void onRocksDb(Properties config) {
        config.put(StreamsConfig.ROCKSDB_CONFIG_SETTER_CLASS_CONFIG, ReadModifyWriteBenchmark.LargeCache.class);
    }

    static double median(double[] rounds) {
        return Arrays.stream(rounds).sorted().toArray()[rounds.length / 2];
    }

    String label() {
        return name().toLowerCase(Locale.ROOT).replace('_', ' ');
    }
}
