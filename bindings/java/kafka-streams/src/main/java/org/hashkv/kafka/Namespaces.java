package org.hashkv.kafka;

import java.util.ArrayList;
import java.util.List;
import java.util.Map;
import java.util.concurrent.ConcurrentHashMap;
import java.util.function.Predicate;
import org.hashkv.Cursor;
import org.hashkv.HashKV;
import org.hashkv.Scan;
import org.hashkv.StoreWriter;

/**
 * A cache of a store's namespace handles. Asking hashkv for a handle would create a missing namespace, and costs as
 * much as a read.
 */
final class Namespaces implements Entries {
    /** {@link HashKV#getMany} allocates native memory, and fewer keys have few cache misses to overlap. */
    private static final int MIN_KEYS_FOR_GET_MANY = 4;

    private final HashKV db;
    private final Map<String, HashKV> handles = new ConcurrentHashMap<>();
    private long[] segments;

    Namespaces(HashKV db) {
        this.db = db;
        handles.put(Layout.Flat.NAMESPACE, db);
        db.namespaces().forEach(this::open);
    }

    /** Returns a namespace's handle, creating the namespace if it is absent. */
    HashKV open(String name) {
        HashKV handle = handles.get(name);
        if (handle == null) {
            handle = db.namespace(name);
            handles.put(name, handle);
            segments = null;
        }
        return handle;
    }

    @Override
    public byte[] get(String namespace, byte[] key) {
        HashKV handle = handles.get(namespace);
        return handle == null ? null : handle.get(key);
    }

    @Override
    public List<byte[]> getMany(String namespace, List<byte[]> keys) {
        HashKV handle = handles.get(namespace);
        if (handle != null && keys.size() >= MIN_KEYS_FOR_GET_MANY) {
            return handle.getMany(keys);
        }
        List<byte[]> values = new ArrayList<>(keys.size());
        for (byte[] key : keys) {
            values.add(get(namespace, key));
        }
        return values;
    }

    @Override
    public void put(String namespace, byte[] key, byte[] value) {
        put(open(namespace), key, value);
    }

    static void put(StoreWriter writer, byte[] key, byte[] value) {
        if (value == null) {
            writer.delete(key);
        } else {
            writer.put(key, value);
        }
    }

    @Override
    public Cursor scan(String namespace, Scan scan) {
        return open(namespace).scan(scan);
    }

    /** Needs no lock. */
    long countKeys(Predicate<String> wanted) {
        return handles.entrySet().stream().filter(namespace -> wanted.test(namespace.getKey()))
                .mapToLong(namespace -> namespace.getValue().count()).sum();
    }

    /** Returns the numbers of the existing segments, in ascending order. */
    long[] segments() {
        if (segments == null) {
            segments = handles.keySet().stream().filter(SegmentNames::isByKey).mapToLong(SegmentNames::segmentOf)
                    .sorted().toArray();
        }
        return segments;
    }

    /**
     * Drops the matching namespaces, except the default one. Name order drops a segment's entries before its
     * directories, so a crash cannot leave entries without a directory.
     */
    void dropIf(Predicate<String> unwanted) {
        for (String name : handles.keySet().stream().filter(unwanted).sorted().toList()) {
            if (!name.equals(Layout.Flat.NAMESPACE)) {
                db.dropNamespace(name);
                handles.remove(name);
                segments = null;
            }
        }
    }
}
