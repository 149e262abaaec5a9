package org.hashkv.kafka;

import java.nio.ByteBuffer;
import java.util.ArrayList;
import java.util.Collections;
import java.util.Iterator;
import java.util.List;
import java.util.function.Function;
import org.apache.kafka.common.IsolationLevel;
import org.apache.kafka.common.utils.Bytes;
import org.hashkv.Entry;
import org.hashkv.Scan;

/** The reads that window and session stores share. */
abstract class SegmentedStore extends AbstractStore {
    final Segments segments;

    /** A query range. Bounds are inclusive, and a null key is unbounded. Times are window starts or session ends. */
    record Range(Bytes keyFrom, Bytes keyTo, long timeFrom, long timeTo) {
        boolean isOneKey() {
            return keyFrom != null && keyFrom.equals(keyTo);
        }

        Range since(long time) {
            return new Range(keyFrom, keyTo, Math.max(timeFrom, time), timeTo);
        }
    }

    /** The order of a scan. A single key is always scanned in key order, which for one key is also time order. */
    enum Order {
        KEY, KEY_REVERSED, TIME, TIME_REVERSED;

        boolean isByTime() {
            return this == TIME || this == TIME_REVERSED;
        }

        boolean isReversed() {
            return this == KEY_REVERSED || this == TIME_REVERSED;
        }
    }

    SegmentedStore(Backend backend, Segments segments, IsolationLevel level) {
        super(backend, level);
        this.segments = segments;
    }

    byte[] get(byte[] stored) {
        long time = segments.time(stored);
        String namespace = SegmentNames.of(segments.segment(time)).byKey();
        return backend.withStorage(storage -> time < segments.firstLiveTime(storage.streamTime(level))
                ? null : storage.entries(level).get(namespace, stored));
    }

    /**
     * Scans the entries within the retention period. The decoder converts a stored key to Kafka's key type, or returns
     * null to skip the entry.
     */
    <K> StoreIterator<K> scan(Range range, Order order, Function<byte[], K> decoder) {
        return backend.withStorage(storage ->
                scanSegments(storage, range.since(segments.firstLiveTime(storage.streamTime(level))), order, decoder));
    }

    /** Scans the live segments, which may include entries a little older than the retention period. */
    <K> StoreIterator<K> scanSegments(Storage storage, Range wanted, Order order, Function<byte[], K> decoder) {
        Range range = wanted.since(0);
        long streamTime = storage.streamTime(level);
        long first = Math.max(segments.segment(range.timeFrom()), segments.firstLiveSegment(streamTime));
        long last = range.timeTo() < range.timeFrom() ? -1 : segments.segment(range.timeTo());
        // Open all cursors now, so that they see the same state. A retention period spans three or four segments.
        List<Iterator<Entry>> sources = new ArrayList<>();
        try {
            for (long segment : storage.segments()) {
                if (first <= segment && segment <= last) {
                    sources.add(open(storage.entries(level), segment, range, order));
                }
            }
        } catch (RuntimeException e) {
            StoreIterator.close(sources);
            throw e;
        }
        KeyFormat format = segments.format();
        boolean isOneKey = range.isOneKey();
        return new StoreIterator<>(storage, order.isReversed() ? sources.reversed() : sources, found -> {
            byte[] stored = order.isByTime() ? format.fromTimeFirst(found) : found;
            long time = format.time(stored);
            boolean matches = range.timeFrom() <= time && time <= range.timeTo()
                    && (isOneKey ? format.hasKey(stored, range.keyFrom())
                            : format.hasKeyBetween(stored, range.keyFrom(), range.keyTo()));
            return matches ? decoder.apply(stored) : null;
        });
    }

    private Iterator<Entry> open(Entries entries, long segment, Range range, Order order) {
        SegmentNames names = SegmentNames.of(segment);
        // Limit the time to this segment. An unbounded time would also scan longer keys that start with this key.
        long timeTo = Math.min(range.timeTo(), segments.lastTime(segment));
        if (range.isOneKey()) {
            return openKey(entries, names, range.keyFrom().get(), range.timeFrom(), timeTo, order.isReversed());
        }
        Scan scan = order.isByTime() ? byTime(range.timeFrom(), timeTo) : byKey(range, timeTo);
        String namespace = order.isByTime() ? names.byTime() : names.byKey();
        return entries.scan(namespace, order.isReversed() ? scan.reverse() : scan);
    }

    private Iterator<Entry> openKey(
            Entries entries, SegmentNames names, byte[] key, long timeFrom, long timeTo, boolean reversed) {
        if (segments.hasDirectories()) {
            Directory directory = segments.directory(entries, names, key);
            if (!directory.isCrowded()) {
                List<byte[]> keys = directory.between(timeFrom, timeTo);
                return getAll(entries, names.byKey(), reversed ? keys.reversed() : keys);
            }
        }
        KeyFormat format = segments.format();
        return entries.scanShort(
                names.byKey(), new KeyRange(format.first(key, timeFrom), format.last(key, timeTo), reversed));
    }

    /** Reads all the values now, because no snapshot protects them from later writes. */
    private static Iterator<Entry> getAll(Entries entries, String namespace, List<byte[]> keys) {
        if (keys.isEmpty()) {
            return Collections.emptyIterator();
        }
        List<byte[]> values = entries.getMany(namespace, keys);
        List<Entry> found = new ArrayList<>(keys.size());
        for (int i = 0; i < keys.size(); i++) {
            if (values.get(i) != null) {
                found.add(new Entry(keys.get(i), values.get(i), null));
            }
        }
        return found.iterator();
    }

    private Scan byKey(Range range, long timeTo) {
        KeyFormat format = segments.format();
        Scan scan = range.keyFrom() == null ? Scan.all().sorted() : Scan.all().from(range.keyFrom().get());
        return range.keyTo() == null ? scan : scan.through(format.lastOfRange(range.keyTo().get(), timeTo));
    }

    /** Scans a time range. If {@code to + 1} overflows, it still sorts last, because keys compare as unsigned bytes. */
    private static Scan byTime(long from, long to) {
        return Scan.all().from(bytes(from)).before(bytes(to + 1));
    }

    private static byte[] bytes(long time) {
        return ByteBuffer.allocate(Long.BYTES).putLong(time).array();
    }
}
