package org.hashkv.kafka;

import java.nio.ByteBuffer;
import java.util.ArrayList;
import java.util.List;
import java.util.function.Function;
import org.apache.kafka.common.IsolationLevel;
import org.apache.kafka.common.utils.Bytes;
import org.hashkv.Cursor;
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
        String namespace = Segments.byKey(segments.segment(time));
        return backend.withStorage(storage ->
                time < segments.firstLiveTime(storage.streamTime(level)) || !storage.has(namespace)
                        ? null : storage.reader(level, namespace).get(stored));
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
        List<Cursor> cursors = new ArrayList<>();
        try {
            for (long segment : storage.segments()) {
                if (first <= segment && segment <= last) {
                    cursors.add(open(storage, segment, range, order));
                }
            }
        } catch (RuntimeException e) {
            cursors.forEach(Cursor::close);
            throw e;
        }
        KeyFormat format = segments.format();
        return new StoreIterator<>(storage, order.isReversed() ? cursors.reversed() : cursors, found -> {
            byte[] stored = order.isByTime() ? format.fromTimeFirst(found) : found;
            long time = format.time(stored);
            boolean matches = range.timeFrom() <= time && time <= range.timeTo()
                    && format.hasKeyBetween(stored, range.keyFrom(), range.keyTo());
            return matches ? decoder.apply(stored) : null;
        });
    }

    private Cursor open(Storage storage, long segment, Range range, Order order) {
        // An open end in time would take in every key that merely begins with the wanted one.
        long timeTo = Math.min(range.timeTo(), segments.lastTime(segment));
        Scan scan = order.isByTime() ? byTime(range.timeFrom(), timeTo) : byKey(range, timeTo);
        return storage.reader(level, order.isByTime() ? Segments.byTime(segment) : Segments.byKey(segment))
                .scan(order.isReversed() ? scan.reverse() : scan);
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
