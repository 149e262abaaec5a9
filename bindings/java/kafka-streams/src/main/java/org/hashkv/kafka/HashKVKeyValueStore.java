package org.hashkv.kafka;

import java.util.List;
import java.util.Objects;
import org.apache.kafka.common.IsolationLevel;
import org.apache.kafka.common.serialization.Serializer;
import org.apache.kafka.common.utils.Bytes;
import org.apache.kafka.streams.KeyValue;
import org.apache.kafka.streams.state.KeyValueIterator;
import org.apache.kafka.streams.state.KeyValueStore;
import org.apache.kafka.streams.state.ReadOnlyKeyValueStore;
import org.apache.kafka.streams.state.TimestampedBytesStore;
import org.hashkv.Scan;

/**
 * A key-value store. Every scan is in key order, because Kafka's cache merges its own entries into the scan. The
 * {@link TimestampedBytesStore} marker is needed, or Kafka would strip a table's timestamps.
 */
final class HashKVKeyValueStore extends AbstractStore implements KeyValueStore<Bytes, byte[]>, TimestampedBytesStore {
    HashKVKeyValueStore(Backend backend, IsolationLevel level) {
        super(backend, level);
    }

    @Override
    public void put(Bytes key, byte[] value) {
        backend.write(Objects.requireNonNull(key, "key").get(), value);
    }

    @Override
    public byte[] putIfAbsent(Bytes key, byte[] value) {
        synchronized (backend) {
            byte[] previous = get(key);
            if (previous == null && value != null) {
                put(key, value);
            }
            return previous;
        }
    }

    @Override
    public void putAll(List<KeyValue<Bytes, byte[]>> entries) {
        entries.forEach(entry -> Objects.requireNonNull(entry.key, "key"));
        synchronized (backend) {
            entries.forEach(entry -> put(entry.key, entry.value));
        }
    }

    @Override
    public byte[] delete(Bytes key) {
        synchronized (backend) {
            byte[] previous = get(key);
            put(key, null);
            return previous;
        }
    }

    @Override
    public byte[] get(Bytes key) {
        Objects.requireNonNull(key, "key");
        return backend.withStorage(storage -> storage.entries(level).get(Layout.Flat.NAMESPACE, key.get()));
    }

    @Override
    public KeyValueIterator<Bytes, byte[]> all() {
        return range(null, null);
    }

    @Override
    public KeyValueIterator<Bytes, byte[]> reverseAll() {
        return reverseRange(null, null);
    }

    @Override
    public KeyValueIterator<Bytes, byte[]> range(Bytes from, Bytes to) {
        return scan(between(from, to));
    }

    @Override
    public KeyValueIterator<Bytes, byte[]> reverseRange(Bytes from, Bytes to) {
        return scan(between(from, to).reverse());
    }

    @Override
    public <S extends Serializer<P>, P> KeyValueIterator<Bytes, byte[]> prefixScan(P prefix, S serializer) {
        Objects.requireNonNull(prefix, "prefix");
        return scan(Scan.all().prefix(serializer.serialize(null, prefix)));
    }

    /** Ignores pending writes. That is acceptable for an estimate, and lets it run in constant time. */
    @Override
    public long approximateNumEntries() {
        return backend.withStorage(Storage::countEntries);
    }

    @Override
    public ReadOnlyKeyValueStore<Bytes, byte[]> readOnly(IsolationLevel isolation) {
        return new HashKVKeyValueStore(backend, isolation);
    }

    private static Scan between(Bytes from, Bytes to) {
        Scan scan = from == null ? Scan.all().sorted() : Scan.all().from(from.get());
        return to == null ? scan : scan.through(to.get());
    }

    private KeyValueIterator<Bytes, byte[]> scan(Scan scan) {
        return backend.withStorage(storage -> new StoreIterator<>(
                storage, List.of(storage.entries(level).scan(Layout.Flat.NAMESPACE, scan)), Bytes::wrap));
    }
}
