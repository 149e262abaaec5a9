package org.hashkv.kafka;

import java.util.HashMap;
import java.util.HashSet;
import java.util.Map;
import java.util.Set;
import java.util.function.Predicate;
import org.hashkv.HashKV;

/** The namespaces that hold a store's entries. Asking hashkv for one would create it, and cost as much as a read. */
final class Namespaces {
    private final HashKV db;
    private final Set<String> names = new HashSet<>();
    private final Map<String, HashKV> handles = new HashMap<>();
    private long[] segments;

    Namespaces(HashKV db) {
        this.db = db;
        db.namespaces().forEach(this::add);
    }

    /** Notes one that is being written to. */
    void add(String name) {
        if (names.add(name)) {
            segments = null;
        }
    }

    boolean has(String name) {
        return names.contains(name);
    }

    HashKV get(String name) {
        return handles.computeIfAbsent(name, db::namespace);
    }

    /** In ascending order. */
    long[] segments() {
        if (segments == null) {
            segments = names.stream().filter(Segments::isByKey).mapToLong(Segments::segmentOf).sorted().toArray();
        }
        return segments;
    }

    void dropIf(Predicate<String> unwanted) {
        for (String name : names.stream().filter(unwanted).toList()) {
            db.dropNamespace(name);
            names.remove(name);
            handles.remove(name);
            segments = null;
        }
    }
}
