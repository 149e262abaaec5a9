package org.hashkv.kafka;

import java.util.ArrayList;
import java.util.List;
import java.util.Optional;
import java.util.function.Predicate;
import java.util.regex.Pattern;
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
 * @param timestamped each value that is put starts with a timestamp
 * @param restoresTimestamps Kafka puts a timestamp in front of each value that it restores
 * @param hidesOffsets Kafka cannot ask the store for its offsets, and keeps them in a file
 * @param bare the store comes straight from {@code Stores.keyValueStoreBuilder}, with no further wrapper
 * @param cachesWindowsByKey a cache merges its windows into scans, and expects them in the order of their keys
 */
record Wrapping(boolean timestamped, boolean restoresTimestamps, boolean hidesOffsets, boolean bare,
        boolean cachesWindowsByKey) {
    private static final String INTERNALS = WrappedStateStore.class.getPackageName() + ".";
    /** Matches the adapters that strip timestamps. Kafka puts one above a decorator that lacks the timestamp marker. */
    private static final Pattern DROPS_TIMESTAMPS =
            Pattern.compile(".*ToTimestamped.*ByteStoreAdapter|PlainToHeaders.*");

    /** Returns the simple name of the Kafka store builder on the call stack, if there is one. */
    static Optional<String> callingBuilder() {
        return caller("build", _ -> true);
    }

    /** Detects the wrapping. It inspects the call stack, so it must be called during the store's {@code init}. */
    @SuppressWarnings("deprecation") // Kafka still asks managesOffsets.
    static Wrapping of(StateStore root, Optional<String> builder) {
        List<StateStore> layers = visibleLayers(root);
        boolean builtTimestamped = builder.map(name -> name.startsWith("Timestamped")).orElseGet(() ->
                layers.stream().anyMatch(TimestampedKeyValueStore.class::isInstance)
                        || layers.stream().anyMatch(TimestampedWindowStore.class::isInstance)
                        || has(layers, "MeteredTimestamped"));
        boolean timestamped = builtTimestamped && caller("init", DROPS_TIMESTAMPS.asMatchPredicate()).isEmpty();
        // For a decorator that accepts headers, Kafka restores values in the same format in which they were put.
        boolean takesHeaders = KafkaVersion.STORES_KEEP_OFFSETS && WrappedStateStore.isHeadersAware(root);
        return new Wrapping(
                timestamped,
                takesHeaders ? timestamped
                        : WrappedStateStore.isTimestamped(root) || has(layers, "TimestampedToHeaders"),
                !KafkaVersion.STORES_KEEP_OFFSETS || !root.managesOffsets() || has(layers, "LegacyCheckpointing"),
                root.getClass().getName().equals(INTERNALS + "MeteredKeyValueStore"),
                caller("init", "CachingWindowStore"::equals).isPresent());
    }

    /** Returns the wrappers that Kafka itself can see, outermost first. */
    private static List<StateStore> visibleLayers(StateStore root) {
        List<StateStore> layers = new ArrayList<>(List.of(root));
        while (layers.getLast() instanceof WrappedStateStore<?, ?, ?> wrapper) {
            layers.add(wrapper.wrapped());
        }
        return layers;
    }

    private static boolean has(List<StateStore> layers, String prefix) {
        return layers.stream().anyMatch(layer -> layer.getClass().getName().startsWith(INTERNALS + prefix));
    }

    /** Returns the simple name of the nearest matching Kafka store class that has this method on the call stack. */
    private static Optional<String> caller(String method, Predicate<String> wanted) {
        return StackWalker.getInstance().walk(frames -> frames
                .filter(frame -> frame.getMethodName().equals(method) && frame.getClassName().startsWith(INTERNALS))
                .map(frame -> frame.getClassName().substring(INTERNALS.length()))
                .filter(wanted)
                .findFirst());
    }
}
