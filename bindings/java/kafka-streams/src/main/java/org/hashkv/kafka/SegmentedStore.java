package org.hashkv.kafka;

import java.nio.ByteBuffer;
import java.util.ArrayList;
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

    /** Every bound is included, and a null key is no bound. Times are window starts, or session ends. */
    record Range(Bytes keyFrom, Bytes keyTo, long timeFrom, long timeTo) {
        boolean isOneKey() {
            return keyFrom != null && keyFrom.equals(keyTo);
        }

        Range since(long time) {
            return new Range(keyFrom, keyTo, Math.max(timeFrom, time), timeTo);
        }
    }

    /** One key is always read in the order of keys, which is that of its times too. */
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

    /** Scans what the retention still covers. The decoder turns a stored key into Kafka's, or into null to skip it. */
    <K> StoreIterator<K> scan(Range range, Order order, Function<byte[], K> decoder) {
        return backend.withStorage(storage ->
                scanSegments(storage, range.since(segments.firstLiveTime(storage.streamTime(level))), order, decoder));
    }

    /** Scans what the live segments hold, which reaches back a little further than the retention. */
    <K> StoreIterator<K> scanSegments(Storage storage, Range wanted, Order order, Function<byte[], K> decoder) {
        Range range = wanted.since(0);
        long streamTime = storage.streamTime(level);
        long first = Math.max(segments.segment(range.timeFrom()), segments.firstLiveSegment(streamTime));
        long last = range.timeTo() < range.timeFrom() ? -1 : segments.segment(range.timeTo());
        // All are opened now, so that they show the same moment. A retention spans three or four of them.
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
        return new StoreIterator<>(storage, order.isReversed() ? sources.reversed() : sources, found -> {
            byte[] stored = order.isByTime() ? format.fromTimeFirst(found) : found;
            long time = format.time(stored);
            boolean matches = range.timeFrom() <= time && time <= range.timeTo()
                    && format.hasKeyBetween(stored, range.keyFrom(), range.keyTo());
            return matches ? decoder.apply(stored) : null;
        });
    }

    private Iterator<Entry> open(Entries entries, long segment, Range range, Order order) {
        SegmentNames names = SegmentNames.of(segment);
        if (segments.hasDirectories() && range.isOneKey()) {
            Directory directory = segments.directory(entries, names, range.keyFrom().get());
            if (!directory.isCrowded()) {
                List<byte[]> keys = directory.between(range.timeFrom(), range.timeTo());
                return getAll(entries, names.byKey(), order.isReversed() ? keys.reversed() : keys);
            }
        }
        // An open end in time would take in every key that merely begins with the wanted one.
        long timeTo = Math.min(range.timeTo(), segments.lastTime(segment));
        Scan scan = order.isByTime() ? byTime(range.timeFrom(), timeTo) : byKey(range, timeTo);
        String namespace = order.isByTime() ? names.byTime() : names.byKey();
        return entries.scan(namespace, order.isReversed() ? scan.reverse() : scan);
    }

    /** Reads the values at once, since there is no snapshot to keep them. */
    private static Iterator<Entry> getAll(Entries entries, String namespace, List<byte[]> keys) {
        List<Entry> found = new ArrayList<>(keys.size());
        for (byte[] key : keys) {
            byte[] value = entries.get(namespace, key);
            if (value != null) {
                found.add(new Entry(key, value, null));
            }
        }
        return found.iterator();
    }

    private Scan byKey(Range range, long timeTo) {
        KeyFormat format = segments.format();
        if (range.isOneKey()) {
            byte[] key = range.keyFrom().get();
            return Scan.all().from(format.first(key, range.timeFrom())).through(format.last(key, timeTo));
        }
        Scan scan = range.keyFrom() == null ? Scan.all().sorted() : Scan.all().from(range.keyFrom().get());
        return range.keyTo() == null ? scan : scan.through(format.lastOfRange(range.keyTo().get(), timeTo));
    }

    /** One past the greatest time is negative, which as bytes is greater still. */
    private static Scan byTime(long from, long to) {
        return Scan.all().from(bytes(from)).before(bytes(to + 1));
    }

    private static byte[] bytes(long time) {
        return ByteBuffer.allocate(Long.BYTES).putLong(time).array();
    }
}
