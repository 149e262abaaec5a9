package org.hashkv.kafka;

import java.nio.file.Path;
import java.util.Locale;

/**
 * The layout of a window or session store. Each interval of stream time, called a segment, has its own namespaces,
 * which are dropped once it has expired. The intervals and the retention boundaries match those of Kafka's built-in
 * stores, because query results depend on them.
 *
 * @param timeOrdered each entry has a second copy, with its time first, from which closed windows are emitted
 * @param hasDirectories each key has a {@link Directory} in each segment
 */
record Segments(KeyFormat format, long retentionMs, boolean timeOrdered, boolean hasDirectories) implements Layout {
    private static final long MIN_INTERVAL_MS = 60_000;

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

    Directory directory(Entries entries, SegmentNames names, byte[] key) {
        return new Directory(entries, names.directories(), format, key);
    }

    @Override
    public String description() {
        return format.name().toLowerCase(Locale.ROOT) + "s in segments of " + intervalMs() + " ms"
                + (timeOrdered ? ", ordered by time" : "") + (hasDirectories ? ", with directories" : "");
    }

    @Override
    public Path builtInDirectory(Path task, String store) {
        return task.resolve(store);
    }

    @Override
    public long time(byte[] key) {
        return format.time(key);
    }

    /**
     * Writes an entry. It is added to the directory before it is stored, and removed from the directory after it is
     * deleted, so a crash cannot leave an entry that the directory does not list.
     */
    @Override
    public boolean write(Entries entries, byte[] key, byte[] value, long streamTime) {
        long segment = segment(time(key));
        if (segment < firstLiveSegment(streamTime)) {
            return false;
        }
        SegmentNames names = SegmentNames.of(segment);
        Directory directory = hasDirectories ? directory(entries, names, format.key(key).get()) : null;
        if (directory != null && value != null) {
            directory.add(key);
        }
        entries.put(names.byKey(), key, value);
        if (timeOrdered) {
            entries.put(names.byTime(), format.toTimeFirst(key), value);
        }
        if (directory != null && value == null) {
            directory.remove(key);
        }
        return true;
    }

    @Override
    public boolean countsKeysOf(String namespace) {
        return SegmentNames.isByKey(namespace);
    }

    @Override
    public long firstLiveSegment(long streamTime) {
        return segment(streamTime - retentionMs);
    }

    @Override
    public boolean hasExpired(String namespace, long streamTime) {
        return SegmentNames.isOfSegment(namespace) && SegmentNames.segmentOf(namespace) < firstLiveSegment(streamTime);
    }
}
