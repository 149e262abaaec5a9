package org.hashkv.kafka;

import java.util.Objects;
import java.util.Set;
import org.apache.kafka.common.utils.Bytes;
import org.apache.kafka.streams.state.KeyValueBytesStoreSupplier;
import org.apache.kafka.streams.state.KeyValueStore;
import org.hashkv.Options;

/**
 * Kafka Streams state stores that keep each partition's state in hashkv.
 *
 * {@snippet :
 * words.groupByKey().count(Materialized.as(HashKVStores.keyValueStore("counts")));
 * }
 */
public final class HashKVStores {
    private HashKVStores() {}

    /**
     * Supplies a persistent key-value store with the default options. It suits {@code Materialized.as},
     * {@code Stores.timestampedKeyValueStoreBuilder} and {@code Stores.keyValueStoreBuilder}.
     *
     * @param name the name of the store, and of its directory
     * @return a supplier of one store for each task
     * @throws IllegalArgumentException if a directory cannot have that name
     * @throws UnsupportedOperationException if Kafka Streams is older than 4.4
     */
    public static KeyValueBytesStoreSupplier keyValueStore(String name) {
        return keyValueStore(name, Options.builder().build());
    }

    /**
     * Does {@link #keyValueStore(String)} with options of your choice.
     *
     * @param name the name of the store, and of its directory
     * @param options how each task opens its store
     * @return a supplier of one store for each task
     * @throws IllegalArgumentException if a directory cannot have that name
     * @throws UnsupportedOperationException if Kafka Streams is older than 4.4
     */
    public static KeyValueBytesStoreSupplier keyValueStore(String name, Options options) {
        Objects.requireNonNull(name, "name");
        Objects.requireNonNull(options, "options");
        KafkaVersion.requireSupported();
        if (Set.of("", ".", "..").contains(name) || name.contains("/")) {
            throw new IllegalArgumentException("the store name \"" + name + "\" cannot name a directory");
        }
        return new Supplier(name, options);
    }

    private record Supplier(String name, Options options) implements KeyValueBytesStoreSupplier {
        @Override
        public KeyValueStore<Bytes, byte[]> get() {
            return new HashKVStore(name, options);
        }

        @Override
        public String metricsScope() {
            return "hashkv";
        }
    }
}
