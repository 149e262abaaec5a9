package org.hashkv;

import java.time.Duration;
import java.util.AbstractCollection;
import java.util.AbstractMap;
import java.util.AbstractSet;
import java.util.Arrays;
import java.util.Collection;
import java.util.Iterator;
import java.util.Map;
import java.util.Objects;
import java.util.Set;
import java.util.Spliterator;
import java.util.Spliterators;
import java.util.concurrent.ConcurrentMap;
import java.util.function.BiFunction;
import java.util.function.Predicate;

/** A namespace as a ConcurrentMap. It keeps no state: every conditional write is a compare-and-swap in the engine. */
final class MapView<K, V> extends AbstractMap<K, V> implements ConcurrentMap<K, V> {
    private final HashKV db;
    private final Codec<K> keys;
    private final Codec<V> values;
    private final Duration ttl;

    MapView(HashKV db, Codec<K> keys, Codec<V> values, Duration ttl) {
        Times.ttlMs(ttl); // Refuse a TTL that is not positive now, and not at the first write.
        this.db = db;
        this.keys = Objects.requireNonNull(keys, "keys");
        this.values = Objects.requireNonNull(values, "values");
        this.ttl = ttl;
    }

    @Override
    public int size() {
        return (int) Math.min(db.count(), Integer.MAX_VALUE);
    }

    @Override
    public boolean containsKey(Object key) {
        return db.contains(encode(keys, key));
    }

    @Override
    public boolean containsValue(Object value) {
        Objects.requireNonNull(value);
        try (Cursor cursor = db.scan()) {
            return cursor.stream().anyMatch(entry -> holds(entry.value(), value));
        }
    }

    @Override
    public V get(Object key) {
        return decodeValue(db.get(encode(keys, key)));
    }

    @Override
    public V put(K key, V value) {
        return swap(key, _ -> true, encode(values, value)).found;
    }

    @Override
    public void putAll(Map<? extends K, ? extends V> entries) {
        try (Batch batch = new Batch()) {
            entries.forEach((key, value) -> batch.put(encode(keys, key), encode(values, value), ttl));
            db.write(batch);
        }
    }

    @Override
    public V putIfAbsent(K key, V value) {
        return swap(key, Objects::isNull, encode(values, value)).found;
    }

    @Override
    public V replace(K key, V value) {
        return swap(key, Objects::nonNull, encode(values, value)).found;
    }

    @Override
    public boolean replace(K key, V expected, V value) {
        Objects.requireNonNull(expected);
        return swap(key, stored -> holds(stored, expected), encode(values, value)).swapped;
    }

    @Override
    public V remove(Object key) {
        return swap(key, Objects::nonNull, null).found;
    }

    @Override
    public boolean remove(Object key, Object expected) {
        return swap(key, stored -> holds(stored, expected), null).swapped;
    }

    @Override
    public void clear() {
        db.clear();
    }

    @Override
    public Set<K> keySet() {
        return new SetView<>() {
            @Override
            public Iterator<K> iterator() {
                return iterate(Scan.all().keysOnly(), (key, _) -> keys.decode(key));
            }

            @Override
            public boolean contains(Object key) {
                return containsKey(key);
            }

            @Override
            public boolean remove(Object key) {
                return db.delete(encode(keys, key));
            }
        };
    }

    @Override
    public Set<Map.Entry<K, V>> entrySet() {
        return new SetView<>() {
            @Override
            public Iterator<Map.Entry<K, V>> iterator() {
                return iterate(Scan.all(), (key, value) -> new LiveEntry(keys.decode(key), values.decode(value)));
            }

            @Override
            public boolean contains(Object object) {
                return object instanceof Map.Entry<?, ?> entry
                        && entry.getKey() != null
                        && holds(db.get(encode(keys, entry.getKey())), entry.getValue());
            }

            @Override
            public boolean remove(Object object) {
                return object instanceof Map.Entry<?, ?> entry
                        && entry.getKey() != null
                        && MapView.this.remove(entry.getKey(), entry.getValue());
            }
        };
    }

    @Override
    public Collection<V> values() {
        return new AbstractCollection<>() {
            @Override
            public Iterator<V> iterator() {
                return iterate(Scan.all(), (_, value) -> values.decode(value));
            }

            @Override
            public Spliterator<V> spliterator() {
                return Spliterators.spliterator(this, Spliterator.CONCURRENT | Spliterator.NONNULL);
            }

            @Override
            public boolean contains(Object value) {
                return containsValue(value);
            }

            @Override
            public boolean remove(Object value) {
                try (Cursor cursor = db.scan()) {
                    return cursor.stream().anyMatch(entry ->
                            holds(entry.value(), value) && db.compareAndSwap(entry.key(), entry.value(), null));
                }
            }

            @Override
            public int size() {
                return MapView.this.size();
            }

            @Override
            public void clear() {
                db.clear();
            }
        };
    }

    /**
     * Sets a key to {@code desired}, or deletes it if that is null, provided that its stored bytes pass the test. The
     * test receives null for an absent key.
     */
    private Outcome<V> swap(Object key, Predicate<byte[]> test, byte[] desired) {
        byte[] keyBytes = encode(keys, key);
        while (true) {
            byte[] stored = db.get(keyBytes);
            // Decode before writing, so that a value that the codec rejects is not lost.
            V found = decodeValue(stored);
            boolean passes = test.test(stored);
            if (!passes || db.compareAndSwap(keyBytes, stored, desired, ttl)) {
                return new Outcome<>(found, passes);
            }
        }
    }

    /**
     * Whether the stored bytes represent the expected value. It also compares the encodings, because otherwise
     * compute() would retry forever on a type that does not override equals().
     */
    private boolean holds(byte[] stored, Object expected) {
        if (stored == null || expected == null) {
            return false;
        }
        V found = values.decode(stored);
        return Objects.deepEquals(found, expected)
                || found.getClass() == expected.getClass()
                        && Arrays.equals(values.encode(found), encode(values, expected));
    }

    private V decodeValue(byte[] stored) {
        return stored == null ? null : values.decode(stored);
    }

    // An object of another type makes the codec throw ClassCastException, as Map allows.
    @SuppressWarnings("unchecked")
    private static <T> byte[] encode(Codec<T> codec, Object object) {
        return Objects.requireNonNull(codec.encode((T) Objects.requireNonNull(object)), "the codec returned null");
    }

    private <T> Iterator<T> iterate(Scan scan, BiFunction<byte[], byte[], T> convert) {
        Cursor cursor = db.scan(scan);
        return new Iterator<>() {
            private byte[] lastKey;

            @Override
            public boolean hasNext() {
                return cursor.hasNext();
            }

            @Override
            public T next() {
                var entry = cursor.next();
                lastKey = entry.key();
                return convert.apply(entry.key(), entry.value());
            }

            @Override
            public void remove() {
                if (lastKey == null) {
                    throw new IllegalStateException("remove() must follow next()");
                }
                db.delete(lastKey);
                lastKey = null;
            }
        };
    }

    private record Outcome<V>(V found, boolean swapped) {}

    private abstract class SetView<T> extends AbstractSet<T> {
        @Override
        public int size() {
            return MapView.this.size();
        }

        @Override
        public void clear() {
            db.clear();
        }

        // CONCURRENT stops a stream from relying on size(), which other writers and expiry can change.
        @Override
        public Spliterator<T> spliterator() {
            return Spliterators.spliterator(this, Spliterator.CONCURRENT | Spliterator.DISTINCT | Spliterator.NONNULL);
        }
    }

    @SuppressWarnings("serial") // Like the map, it is never serialized.
    private final class LiveEntry extends SimpleEntry<K, V> {
        LiveEntry(K key, V value) {
            super(key, value);
        }

        @Override
        public V setValue(V value) {
            db.put(encode(keys, getKey()), encode(values, value), ttl);
            return super.setValue(value);
        }
    }
}
