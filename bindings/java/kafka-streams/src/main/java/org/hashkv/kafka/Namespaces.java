package org.hashkv.kafka;

import java.util.Map;
import java.util.concurrent.ConcurrentHashMap;
import java.util.function.Predicate;
import org.hashkv.Cursor;
import org.hashkv.HashKV;
import org.hashkv.Scan;
import org.hashkv.StoreWriter;

/** The namespaces that a store has. Asking hashkv for one would create it, and cost as much as a read. */
final class Namespaces implements Entries {
    private final HashKV db;
    private final Map<String, HashKV> handles = new ConcurrentHashMap<>();
    private long[] segments;

    Namespaces(HashKV db) {
        this.db = db;
        handles.put(Layout.Flat.NAMESPACE, db);
        db.namespaces().forEach(this::open);
    }

    /** Creates it if it is absent. */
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

    /** In ascending order. */
    long[] segments() {
        if (segments == null) {
            segments = handles.keySet().stream().filter(SegmentNames::isByKey).mapToLong(SegmentNames::segmentOf)
                    .sorted().toArray();
        }
        return segments;
    }

    /** By name, so that a crash leaves no segment with its entries and without its directory. The default one stays. */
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
