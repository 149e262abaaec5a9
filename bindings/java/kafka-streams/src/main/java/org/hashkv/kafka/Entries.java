package org.hashkv.kafka;

import java.util.Iterator;
import java.util.List;
import org.hashkv.Cursor;
import org.hashkv.Entry;
import org.hashkv.Scan;

/** A store's keys and values, by namespace: either as the log has them, or including the uncommitted writes. */
sealed interface Entries permits Namespaces, PendingWrites {
    /** Null if the key or the namespace is absent. */
    byte[] get(String namespace, byte[] key);

    /** Does {@link #get} for each key, and overlaps their cache misses. */
    List<byte[]> getMany(String namespace, List<byte[]> keys);

    /** A null value deletes the key. */
    void put(String namespace, byte[] key, byte[] value);

    Cursor scan(String namespace, Scan scan);

    /** Scans a range that is likely to be short. Close the result with {@link StoreIterator#close(List)}. */
    default Iterator<Entry> scanShort(String namespace, KeyRange range) {
        return scan(namespace, range.scan());
    }
}
