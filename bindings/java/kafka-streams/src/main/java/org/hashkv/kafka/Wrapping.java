package org.hashkv.kafka;

import java.util.ArrayList;
import java.util.List;
import java.util.Optional;
import org.apache.kafka.streams.errors.ProcessorStateException;
import org.apache.kafka.streams.processor.StateStore;
import org.apache.kafka.streams.state.TimestampedKeyValueStore;
import org.apache.kafka.streams.state.TimestampedWindowStore;
import org.apache.kafka.streams.state.internals.WrappedStateStore;

/**
 * Describes how the wrappers around a store, Kafka's and the user's, affect its values and offsets.
 *
 * <p>One supplier serves both plain and timestamped builders, and Kafka tells a store neither which builder made it nor
 * what wraps it. Following the wrappers from the outermost one stops at a user's decorator. But every wrapper is on the
 * call stack while the store is built or initialized, so this class looks for their class names there.
 *
 * <p>Each Kafka class that is found must be listed in {@link KafkaClasses}. A user's own builders and decorators are
 * assumed to pass values on unchanged.
 *
 * @param timestamped each value that is put starts with a timestamp
 * @param restoresTimestamps Kafka puts a timestamp in front of each value that it restores
 * @param hidesOffsets Kafka cannot ask the store for its offsets, and keeps them in a file
 * @param bare the store comes straight from {@code Stores.keyValueStoreBuilder}, with no further wrapper
 * @param cachesWindowsByKey a cache merges its windows into scans, and expects them in the order of their keys
 */
record Wrapping(boolean timestamped, boolean restoresTimestamps, boolean hidesOffsets, boolean bare,
        boolean cachesWindowsByKey) {
    /** Returns the name of the nearest Kafka store builder on the call stack, if there is one. */
    static Optional<String> callingBuilder() {
        return KafkaClasses.onCallStack("build").stream().findFirst();
    }

    /**
     * Detects the wrapping. It inspects the call stack, so it must be called during the store's {@code init}.
     *
     * @throws ProcessorStateException if an unknown Kafka class built or wraps the store
     */
    @SuppressWarnings("deprecation") // Kafka still asks managesOffsets.
    static Wrapping of(String store, StateStore root, Optional<String> builder) {
        List<StateStore> layers = visibleLayers(root);
        List<String> visible = kafkaClasses(layers);
        List<String> initializing = KafkaClasses.onCallStack("init");
        KafkaClasses.requireKnown(store, builder.stream().toList());
        KafkaClasses.requireKnown(store, initializing);
        // The last layer is either an adapter, which is on the call stack, or a store that wraps nothing.
        KafkaClasses.requireKnown(store, kafkaClasses(layers.subList(0, layers.size() - 1)));

        boolean builtTimestamped = builder.isPresent()
                ? KafkaClasses.TIMESTAMPED_BUILDERS.contains(builder.get())
                : hasTimestampedLayer(layers);
        boolean timestamped = builtTimestamped
                && initializing.stream().noneMatch(KafkaClasses.TIMESTAMP_REMOVING_ADAPTERS::contains);
        // For a decorator that accepts headers, Kafka restores values in the same format in which they were put.
        boolean takesHeaders = KafkaVersion.STORES_KEEP_OFFSETS && WrappedStateStore.isHeadersAware(root);
        boolean restoresTimestamps = takesHeaders ? timestamped
                : WrappedStateStore.isTimestamped(root)
                        || visible.stream().anyMatch(KafkaClasses.TIMESTAMP_KEEPING_ADAPTERS::contains);
        boolean hidesOffsets = !KafkaVersion.STORES_KEEP_OFFSETS || !root.managesOffsets()
                || visible.contains("LegacyCheckpointingStateStore");
        boolean bare = kafkaClasses(List.of(root)).contains("MeteredKeyValueStore");
        return new Wrapping(
                timestamped, restoresTimestamps, hidesOffsets, bare, initializing.contains("CachingWindowStore"));
    }

    /** Decides the format of a store that the user took from the supplier by hand, outside any Kafka builder. */
    private static boolean hasTimestampedLayer(List<StateStore> layers) {
        return layers.stream().anyMatch(TimestampedKeyValueStore.class::isInstance)
                || layers.stream().anyMatch(TimestampedWindowStore.class::isInstance)
                || kafkaClasses(layers).stream().anyMatch(KafkaClasses.TIMESTAMPED_WRAPPERS::contains);
    }

    /** Returns the wrappers that Kafka itself can see, outermost first. */
    private static List<StateStore> visibleLayers(StateStore root) {
        List<StateStore> layers = new ArrayList<>(List.of(root));
        while (layers.getLast() instanceof WrappedStateStore<?, ?, ?> wrapper) {
            layers.add(wrapper.wrapped());
        }
        return layers;
    }

    private static List<String> kafkaClasses(List<StateStore> layers) {
        return KafkaClasses.among(layers.stream().map(layer -> layer.getClass().getName()));
    }
}
