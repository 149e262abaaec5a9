package org.hashkv.kafka;

import static org.apache.kafka.common.IsolationLevel.READ_UNCOMMITTED;

import java.time.Duration;
import java.util.Objects;
import java.util.Set;
import org.apache.kafka.common.utils.Bytes;
import org.apache.kafka.streams.state.KeyValueBytesStoreSupplier;
import org.apache.kafka.streams.state.KeyValueStore;
import org.apache.kafka.streams.state.SessionBytesStoreSupplier;
import org.apache.kafka.streams.state.SessionStore;
import org.apache.kafka.streams.state.WindowBytesStoreSupplier;
import org.apache.kafka.streams.state.WindowStore;
import org.hashkv.Options;

/** Validates a store's parameters, and creates the supplier that makes one store for each task. */
final class Suppliers {
    static final Options NO_OPTIONS = Options.builder().build();

    private Suppliers() {}

    static KeyValueBytesStoreSupplier keyValue(String name, Options options) {
        check(name, options);
        return new OfKeyValues(name, options);
    }

    static WindowBytesStoreSupplier window(String name, Duration retention, Duration windowSize,
            boolean retainDuplicates, boolean acceptsTimestamps, boolean timeOrdered, Options options) {
        // Only joins get directories: they search a key's windows for each event. Most aggregates get a known window.
        Segments segments = segments(name, KeyFormat.WINDOW, retention, timeOrdered, retainDuplicates, options);
        long windowSizeMs = millis(windowSize, "window size", name);
        if (windowSizeMs > segments.retentionMs()) {
            throw new IllegalArgumentException("the retention of store " + name + ", " + retention
                    + ", is shorter than its window size, " + windowSize);
        }
        return new OfWindows(name, segments, windowSizeMs, retainDuplicates, acceptsTimestamps, options);
    }

    static SessionBytesStoreSupplier session(String name, Duration retention, boolean timeOrdered, Options options) {
        return new OfSessions(name, segments(name, KeyFormat.SESSION, retention, timeOrdered, true, options), options);
    }

    private static void check(String name, Options options) {
        Objects.requireNonNull(name, "name");
        Objects.requireNonNull(options, "options");
        KafkaVersion.requireSupported();
        if (Set.of("", ".", "..").contains(name) || name.contains("/")) {
            throw new IllegalArgumentException("the store name \"" + name + "\" cannot name a directory");
        }
    }

    private static Segments segments(String name, KeyFormat format, Duration retention, boolean timeOrdered,
            boolean hasDirectories, Options options) {
        check(name, options);
        if (StoreFiles.SHARED_DIRECTORIES.contains(name)) {
            throw new IllegalArgumentException("a window or session store cannot be named \"" + name
                    + "\", which is the directory of other stores");
        }
        return new Segments(format, millis(retention, "retention", name), timeOrdered, hasDirectories);
    }

    private static long millis(Duration duration, String what, String store) {
        if (duration == null || duration.isNegative() || duration.compareTo(Duration.ofMillis(Long.MAX_VALUE)) > 0) {
            throw new IllegalArgumentException("the " + what + " of store " + store + " cannot be " + duration);
        }
        return duration.toMillis();
    }

    private record OfKeyValues(String name, Options options) implements KeyValueBytesStoreSupplier {
        @Override
        public KeyValueStore<Bytes, byte[]> get() {
            return new HashKVKeyValueStore(new Backend(name, new Layout.Flat(), options), READ_UNCOMMITTED);
        }

        @Override
        public String metricsScope() {
            return "hashkv";
        }
    }

    private record OfWindows(String name, Segments segments, long windowSize, boolean retainDuplicates,
            boolean acceptsTimestamps, Options options) implements WindowBytesStoreSupplier {
        @Override
        public WindowStore<Bytes, byte[]> get() {
            Backend backend = new Backend(name, segments, options);
            return acceptsTimestamps
                    ? new HashKVWindowStore.Timestamped(backend, segments, windowSize, retainDuplicates)
                    : new HashKVWindowStore(backend, segments, windowSize, retainDuplicates);
        }

        @Override
        public String metricsScope() {
            return "hashkv-window";
        }

        @Override
        public long segmentIntervalMs() {
            return segments.intervalMs();
        }

        @Override
        public long retentionPeriod() {
            return segments.retentionMs();
        }
    }

    private record OfSessions(String name, Segments segments, Options options) implements SessionBytesStoreSupplier {
        @Override
        public SessionStore<Bytes, byte[]> get() {
            return new HashKVSessionStore(new Backend(name, segments, options), segments, READ_UNCOMMITTED);
        }

        @Override
        public String metricsScope() {
            return "hashkv-session";
        }

        @Override
        public long segmentIntervalMs() {
            return segments.intervalMs();
        }

        @Override
        public long retentionPeriod() {
            return segments.retentionMs();
        }
    }
}
