package org.hashkv.kafka;

import java.time.Duration;
import org.apache.kafka.streams.state.KeyValueBytesStoreSupplier;
import org.apache.kafka.streams.state.SessionBytesStoreSupplier;
import org.apache.kafka.streams.state.WindowBytesStoreSupplier;
import org.hashkv.Options;

/**
 * Kafka Streams state stores that keep each partition's state in hashkv. {@link HashKVDslStoreSuppliers}
 * switches all the stores of the DSL at once.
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
     * @throws UnsupportedOperationException if Kafka Streams is older than 3.9
     */
    public static KeyValueBytesStoreSupplier keyValueStore(String name) {
        return keyValueStore(name, Suppliers.NO_OPTIONS);
    }

    /**
     * Does {@link #keyValueStore(String)} with options of your choice.
     *
     * @param name the name of the store, and of its directory
     * @param options how each task opens its store
     * @return a supplier of one store for each task
     * @throws IllegalArgumentException if a directory cannot have that name
     * @throws UnsupportedOperationException if Kafka Streams is older than 3.9
     */
    public static KeyValueBytesStoreSupplier keyValueStore(String name, Options options) {
        return Suppliers.keyValue(name, options);
    }

    /**
     * Supplies a persistent window store. It suits {@code Materialized.as}, {@code StreamJoined},
     * {@code Stores.timestampedWindowStoreBuilder} and {@code Stores.windowStoreBuilder}.
     *
     * @param name the name of the store, and of its directory
     * @param retentionPeriod for how much stream time a window is kept, from its start
     * @param windowSize the length of a window
     * @param retainDuplicates whether a put adds to a window's values, as a join needs, or replaces its one value
     * @return a supplier of one store for each task
     * @throws IllegalArgumentException if the name is invalid, a duration is negative, or the window size exceeds the
     *     retention
     * @throws UnsupportedOperationException if Kafka Streams is older than 3.9
     */
    public static WindowBytesStoreSupplier windowStore(
            String name, Duration retentionPeriod, Duration windowSize, boolean retainDuplicates) {
        return windowStore(name, retentionPeriod, windowSize, retainDuplicates, Suppliers.NO_OPTIONS);
    }

    /**
     * Does {@link #windowStore(String, Duration, Duration, boolean)} with options of your choice.
     *
     * @param name the name of the store, and of its directory
     * @param retentionPeriod for how much stream time a window is kept, from its start
     * @param windowSize the length of a window
     * @param retainDuplicates whether a put adds to a window's values, as a join needs, or replaces its one value
     * @param options how each task opens its store
     * @return a supplier of one store for each task
     */
    public static WindowBytesStoreSupplier windowStore(
            String name, Duration retentionPeriod, Duration windowSize, boolean retainDuplicates, Options options) {
        // The supplier may be passed to either builder, so it must accept timestamps. Wrapping decides whether the
        // store really holds them.
        boolean acceptsTimestamps = true;
        boolean timeOrdered = false;
        return Suppliers.window(
                name, retentionPeriod, windowSize, retainDuplicates, acceptsTimestamps, timeOrdered, options);
    }

    /**
     * Supplies a persistent session store. It suits {@code Materialized.as} and {@code Stores.sessionStoreBuilder}.
     *
     * @param name the name of the store, and of its directory
     * @param retentionPeriod for how much stream time a session is kept, from its end
     * @return a supplier of one store for each task
     * @throws IllegalArgumentException if the name is invalid or the retention is negative
     * @throws UnsupportedOperationException if Kafka Streams is older than 3.9
     */
    public static SessionBytesStoreSupplier sessionStore(String name, Duration retentionPeriod) {
        return sessionStore(name, retentionPeriod, Suppliers.NO_OPTIONS);
    }

    /**
     * Does {@link #sessionStore(String, Duration)} with options of your choice.
     *
     * @param name the name of the store, and of its directory
     * @param retentionPeriod for how much stream time a session is kept, from its end
     * @param options how each task opens its store
     * @return a supplier of one store for each task
     */
    public static SessionBytesStoreSupplier sessionStore(String name, Duration retentionPeriod, Options options) {
        return Suppliers.session(name, retentionPeriod, false, options);
    }
}
