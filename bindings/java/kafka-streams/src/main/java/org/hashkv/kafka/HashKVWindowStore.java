package org.hashkv.kafka;

import static org.apache.kafka.common.IsolationLevel.READ_UNCOMMITTED;

import java.time.Duration;
import java.util.Objects;
import java.util.concurrent.atomic.AtomicInteger;
import org.apache.kafka.common.IsolationLevel;
import org.apache.kafka.common.utils.Bytes;
import org.apache.kafka.streams.kstream.Windowed;
import org.apache.kafka.streams.kstream.internals.TimeWindow;
import org.apache.kafka.streams.processor.StateStore;
import org.apache.kafka.streams.state.KeyValueIterator;
import org.apache.kafka.streams.state.ReadOnlyWindowStore;
import org.apache.kafka.streams.state.TimestampedBytesStore;
import org.apache.kafka.streams.state.WindowStore;
import org.apache.kafka.streams.state.WindowStoreIterator;
import org.apache.kafka.streams.state.internals.RocksDbIndexedTimeOrderedWindowBytesStoreSupplier;

/** A window store. */
sealed class HashKVWindowStore extends SegmentedStore implements WindowStore<Bytes, byte[]> {
    private final long windowSizeMs;
    private final boolean retainDuplicates;
    /**
     * The sequence number for duplicates. It advances in step with the one in Kafka's changelog layer, so that a
     * replayed write has the same key and does not add a duplicate.
     */
    private final AtomicInteger sequence;

    /** Adds the marker interface. Without it, Kafka strips an aggregate's timestamps before they reach the store. */
    static final class Timestamped extends HashKVWindowStore implements TimestampedBytesStore {
        Timestamped(Backend backend, Segments segments, long windowSizeMs, boolean retainDuplicates) {
            super(backend, segments, windowSizeMs, retainDuplicates);
        }
    }

    HashKVWindowStore(Backend backend, Segments segments, long windowSizeMs, boolean retainDuplicates) {
        super(backend, segments, READ_UNCOMMITTED);
        this.windowSizeMs = windowSizeMs;
        this.retainDuplicates = retainDuplicates;
        sequence = new AtomicInteger();
    }

    private HashKVWindowStore(HashKVWindowStore store, IsolationLevel level) {
        super(store.backend, store.segments, level);
        windowSizeMs = store.windowSizeMs;
        retainDuplicates = store.retainDuplicates;
        sequence = store.sequence;
    }

    /**
     * Kafka's builder chooses its time-ordered cache only if it finds Kafka's own time-ordered store underneath. So
     * while a builder is calling, this returns such a store, which is never opened.
     */
    @Override
    public StateStore wrapped() {
        if (segments.timeOrdered() && !isOpen() && Wrapping.callingBuilder().isPresent()) {
            return RocksDbIndexedTimeOrderedWindowBytesStoreSupplier
                    .create(name(), Duration.ZERO, Duration.ZERO, false, false).get();
        }
        return backend;
    }

    @Override
    public void put(Bytes key, byte[] value, long start) {
        Objects.requireNonNull(key, "key");
        if (!retainDuplicates) {
            backend.write(KeyFormat.window(key, start, 0), value);
        } else if (value != null) {
            backend.write(KeyFormat.window(key, start, sequence.incrementAndGet() & Integer.MAX_VALUE), value);
        }
    }

    @Override
    public byte[] fetch(Bytes key, long start) {
        return get(KeyFormat.window(Objects.requireNonNull(key, "key"), start, sequence.get() & Integer.MAX_VALUE));
    }

    @Override
    public WindowStoreIterator<byte[]> fetch(Bytes key, long from, long to) {
        return values(key, from, to, Order.KEY);
    }

    @Override
    public WindowStoreIterator<byte[]> backwardFetch(Bytes key, long from, long to) {
        return values(key, from, to, Order.KEY_REVERSED);
    }

    @Override
    public KeyValueIterator<Windowed<Bytes>, byte[]> fetch(Bytes keyFrom, Bytes keyTo, long from, long to) {
        Range range = new Range(keyFrom, keyTo, from, to);
        return scan(range, isByTime(range) ? Order.TIME : Order.KEY, this::windowed);
    }

    @Override
    public KeyValueIterator<Windowed<Bytes>, byte[]> backwardFetch(Bytes keyFrom, Bytes keyTo, long from, long to) {
        Range range = new Range(keyFrom, keyTo, from, to);
        return scan(range, isByTime(range) ? Order.TIME_REVERSED : Order.KEY_REVERSED, this::windowed);
    }

    @Override
    public KeyValueIterator<Windowed<Bytes>, byte[]> fetchAll(long from, long to) {
        return fetch(null, null, from, to);
    }

    @Override
    public KeyValueIterator<Windowed<Bytes>, byte[]> backwardFetchAll(long from, long to) {
        return backwardFetch(null, null, from, to);
    }

    @Override
    public KeyValueIterator<Windowed<Bytes>, byte[]> all() {
        return fetchAll(0, Long.MAX_VALUE);
    }

    @Override
    public KeyValueIterator<Windowed<Bytes>, byte[]> backwardAll() {
        return backwardFetchAll(0, Long.MAX_VALUE);
    }

    @Override
    public ReadOnlyWindowStore<Bytes, byte[]> readOnly(IsolationLevel isolation) {
        return new HashKVWindowStore(this, isolation);
    }

    /**
     * Whether to scan in time order. A decorator may have hidden this store from the builder, which then chose the
     * cache that needs key order.
     */
    private boolean isByTime(Range range) {
        return segments.timeOrdered() && !range.isOneKey()
                && !backend.withStorage(storage -> storage.wrapping().cachesWindowsByKey());
    }

    private WindowStoreIterator<byte[]> values(Bytes key, long from, long to, Order order) {
        Objects.requireNonNull(key, "key");
        return new StoreIterator.OfWindows(scan(new Range(key, key, from, to), order, KeyFormat.WINDOW::time));
    }

    private Windowed<Bytes> windowed(byte[] stored) {
        long start = KeyFormat.WINDOW.time(stored);
        long end = start + Math.min(windowSizeMs, Long.MAX_VALUE - start);
        return new Windowed<>(KeyFormat.WINDOW.key(stored), new TimeWindow(start, end));
    }
}
