package org.hashkv.kafka;

import java.lang.reflect.InvocationHandler;
import java.lang.reflect.InvocationTargetException;
import java.lang.reflect.Proxy;
import java.util.List;
import java.util.Set;
import java.util.stream.Stream;
import org.apache.kafka.streams.KeyValue;
import org.apache.kafka.streams.processor.StateStore;
import org.apache.kafka.streams.state.KeyValueIterator;
import org.apache.kafka.streams.state.KeyValueStore;
import org.apache.kafka.streams.state.SessionStore;
import org.apache.kafka.streams.state.StoreBuilder;
import org.apache.kafka.streams.state.StoreSupplier;
import org.apache.kafka.streams.state.TimestampedBytesStore;
import org.apache.kafka.streams.state.WindowStore;
import org.apache.kafka.streams.state.internals.WrappedStateStore;

/** The ways in which users wrap a store, below Kafka's layers or above them. */
enum Decorator {
    NONE,
    /** Delegates every call, and hides the wrapped store from Kafka. */
    OPAQUE,
    /** Like OPAQUE, but also implements TimestampedBytesStore. */
    MARKED,
    /** Written for Kafka before 4.3, so it does not delegate the methods that manage offsets. */
    OLD,
    /** Extends WrappedStateStore, so Kafka can find the wrapped store. */
    TRANSPARENT;

    private static final Set<String> NEWER_METHODS = Set.of("commit", "committedOffset", "managesOffsets");

    <S extends StoreSupplier<?>> S below(S supplier) {
        return proxy((_, method, _) -> method.getName().equals("get") ? wrap(supplier.get()) : method.invoke(supplier),
                supplier.getClass().getInterfaces());
    }

    StoreBuilder<?> above(StoreBuilder<?> builder) {
        return proxy((_, method, arguments) -> method.getName().equals("build")
                ? wrap(builder.build()) : method.invoke(builder, arguments), StoreBuilder.class);
    }

    /** Only a key-value store can be made transparent. */
    @SuppressWarnings("unchecked")
    <S extends StateStore> S wrap(S store) {
        Class<?> kind = Stream.of(KeyValueStore.class, WindowStore.class, SessionStore.class)
                .filter(candidate -> candidate.isInstance(store)).findFirst().orElseThrow();
        InvocationHandler forward = (self, method, arguments) -> {
            try {
                return this == OLD && NEWER_METHODS.contains(method.getName())
                        ? InvocationHandler.invokeDefault(self, method, arguments) : method.invoke(store, arguments);
            } catch (InvocationTargetException e) {
                throw e.getCause();
            }
        };
        return switch (this) {
            case NONE -> store;
            case OPAQUE, OLD -> proxy(forward, kind);
            case MARKED -> proxy(forward, kind, TimestampedBytesStore.class);
            case TRANSPARENT -> (S) new Transparent<>((KeyValueStore<?, ?>) store);
        };
    }

    @SuppressWarnings("unchecked")
    private static <T> T proxy(InvocationHandler handler, Class<?>... interfaces) {
        return (T) Proxy.newProxyInstance(Decorator.class.getClassLoader(), interfaces, handler);
    }

    private static final class Transparent<K, V> extends WrappedStateStore<KeyValueStore<K, V>, K, V>
            implements KeyValueStore<K, V> {
        Transparent(KeyValueStore<K, V> store) {
            super(store);
        }

        @Override
        public void put(K key, V value) {
            wrapped().put(key, value);
        }

        @Override
        public V putIfAbsent(K key, V value) {
            return wrapped().putIfAbsent(key, value);
        }

        @Override
        public void putAll(List<KeyValue<K, V>> entries) {
            wrapped().putAll(entries);
        }

        @Override
        public V delete(K key) {
            return wrapped().delete(key);
        }

        @Override
        public V get(K key) {
            return wrapped().get(key);
        }

        @Override
        public KeyValueIterator<K, V> range(K from, K to) {
            return wrapped().range(from, to);
        }

        @Override
        public KeyValueIterator<K, V> all() {
            return wrapped().all();
        }

        @Override
        public long approximateNumEntries() {
            return wrapped().approximateNumEntries();
        }
    }
}
