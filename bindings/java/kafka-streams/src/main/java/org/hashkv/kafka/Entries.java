package org.hashkv.kafka;

import org.hashkv.Cursor;
import org.hashkv.Scan;

/** A store's keys and values, by namespace: either as the log has them, or including the uncommitted writes. */
sealed interface Entries permits Namespaces, PendingWrites {
    /** Null if the key or the namespace is absent. */
    byte[] get(String namespace, byte[] key);

    /** A null value deletes the key. */
    void put(String namespace, byte[] key, byte[] value);

    Cursor scan(String namespace, Scan scan);
}
