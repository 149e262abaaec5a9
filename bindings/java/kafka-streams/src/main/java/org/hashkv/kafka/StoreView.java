package org.hashkv.kafka;

import java.util.Objects;
import java.util.function.Function;
import org.apache.kafka.common.IsolationLevel;
import org.apache.kafka.common.serialization.Serializer;
import org.apache.kafka.common.utils.Bytes;
import org.apache.kafka.streams.state.KeyValueIterator;
import org.apache.kafka.streams.state.ReadOnlyKeyValueStore;
import org.hashkv.Scan;

/** The reads of a store at one isolation level. Every scan is in key order: the cache merges its entries into it. */
abstract class StoreView implements ReadOnlyKeyValueStore<Bytes, byte[]> {
    private final IsolationLevel level;

    StoreView(IsolationLevel level) {
        this.level = level;
    }

    /** Runs an action under the store's lock, and throws if the store is closed. */
    abstract <T> T withStorage(Function<Storage, T> action);

    @Override
    public byte[] get(Bytes key) {
        Objects.requireNonNull(key, "key");
        return withStorage(storage -> storage.reader(level).get(key.get()));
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

    /** Leaves out pending writes, which is allowed of an estimate and keeps it constant in time. */
    @Override
    public long approximateNumEntries() {
        return withStorage(storage -> storage.reader(IsolationLevel.READ_COMMITTED).count());
    }

    private static Scan between(Bytes from, Bytes to) {
        Scan scan = from == null ? Scan.all().sorted() : Scan.all().from(from.get());
        return to == null ? scan : scan.through(to.get());
    }

    private KeyValueIterator<Bytes, byte[]> scan(Scan scan) {
        return withStorage(storage -> new StoreIterator(storage, storage.reader(level).scan(scan)));
    }
}
