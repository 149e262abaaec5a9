package org.hashkv.kafka;

import java.nio.file.Path;
import java.util.Locale;
import java.util.function.BiConsumer;

/**
 * A window or session store: a namespace for each stretch of stream time, which is dropped whole once it has expired.
 * The stretches and the edges of the retention are those of the built-in stores, since results depend on them.
 *
 * @param timeOrdered each entry has a second copy, with its time first, from which closed windows are emitted
 */
record Segments(KeyFormat format, long retentionMs, boolean timeOrdered) implements Layout {
    private static final long MIN_INTERVAL_MS = 60_000;
    private static final String BY_KEY = "by-key.";
    private static final String BY_TIME = "by-time.";

    long intervalMs() {
        return Math.max(retentionMs / 2, MIN_INTERVAL_MS);
    }

    long segment(long time) {
        return time / intervalMs();
    }

    long lastTime(long segment) {
        long first = segment * intervalMs();
        return first + Math.min(intervalMs() - 1, Long.MAX_VALUE - first);
    }

    /** Older entries are hidden from reads, though their segment may still be there. */
    long firstLiveTime(long streamTime) {
        return streamTime - retentionMs + (timeOrdered && format == KeyFormat.WINDOW ? 0 : 1);
    }

    static String byKey(long segment) {
        return BY_KEY + segment;
    }

    static String byTime(long segment) {
        return BY_TIME + segment;
    }

    static long segmentOf(String namespace) {
        return Long.parseLong(namespace, namespace.indexOf('.') + 1, namespace.length(), 10);
    }

    static boolean isByKey(String namespace) {
        return namespace.startsWith(BY_KEY);
    }

    @Override
    public String description() {
        return format.name().toLowerCase(Locale.ROOT) + "s in segments of " + intervalMs() + " ms"
                + (timeOrdered ? ", ordered by time" : "");
    }

    @Override
    public Path builtInDirectory(Path task, String store) {
        return task.resolve(store);
    }

    @Override
    public long time(byte[] key) {
        return format.time(key);
    }

    @Override
    public boolean place(byte[] key, long streamTime, BiConsumer<String, byte[]> copy) {
        long segment = segment(time(key));
        if (segment < firstLiveSegment(streamTime)) {
            return false;
        }
        copy.accept(byKey(segment), key);
        if (timeOrdered) {
            copy.accept(byTime(segment), format.toTimeFirst(key));
        }
        return true;
    }

    @Override
    public int copies() {
        return timeOrdered ? 2 : 1;
    }

    @Override
    public long firstLiveSegment(long streamTime) {
        return segment(streamTime - retentionMs);
    }

    @Override
    public boolean hasExpired(String namespace, long streamTime) {
        return (isByKey(namespace) || namespace.startsWith(BY_TIME))
                && segmentOf(namespace) < firstLiveSegment(streamTime);
    }
}
