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
 * What the layers around a store, Kafka's and the user's, do to it.
 *
 * <p>One supplier serves plain and timestamped builders, and Kafka tells a store neither which one built it nor what
 * lies above it. A user's decorator hides the layers below it from anybody who starts at the top. But every layer is
 * on the call stack while the store is built or initialized, so that is where they are looked for.
 *
 * @param timestamped each value that is put starts with a timestamp
 * @param restoresTimestamps Kafka puts a timestamp in front of each value that it restores
 * @param hidesOffsets Kafka cannot ask the store for its offsets, and keeps them in a file
 * @param bare the store is what {@code Stores.keyValueStoreBuilder} makes, with nothing around that
 * @param cachesWindowsByKey a cache merges its windows into scans, and expects them in the order of their keys
 */
record Wrapping(boolean timestamped, boolean restoresTimestamps, boolean hidesOffsets, boolean bare,
        boolean cachesWindowsByKey) {
    private static final String INTERNALS = WrappedStateStore.class.getPackageName() + ".";
    /** Kafka puts one of these above a decorator that does not claim to take timestamps. */
    private static final Pattern DROPS_TIMESTAMPS =
            Pattern.compile(".*ToTimestamped.*ByteStoreAdapter|PlainToHeaders.*");

    /** The name of Kafka's builder, if one is asking for a store right now. */
    static Optional<String> callingBuilder() {
        return caller("build", _ -> true);
    }

    /** For a store that is being initialized right now. */
    @SuppressWarnings("deprecation") // Kafka still asks managesOffsets.
    static Wrapping of(StateStore root, Optional<String> builder) {
        List<StateStore> layers = visibleLayers(root);
        boolean builtTimestamped = builder.map(name -> name.startsWith("Timestamped")).orElseGet(() ->
                layers.stream().anyMatch(TimestampedKeyValueStore.class::isInstance)
                        || layers.stream().anyMatch(TimestampedWindowStore.class::isInstance)
                        || has(layers, "MeteredTimestamped"));
        boolean timestamped = builtTimestamped && caller("init", DROPS_TIMESTAMPS.asMatchPredicate()).isEmpty();
        // A decorator that takes headers is restored with just what it was given.
        boolean takesHeaders = KafkaVersion.STORES_KEEP_OFFSETS && WrappedStateStore.isHeadersAware(root);
        return new Wrapping(
                timestamped,
                takesHeaders ? timestamped
                        : WrappedStateStore.isTimestamped(root) || has(layers, "TimestampedToHeaders"),
                !KafkaVersion.STORES_KEEP_OFFSETS || !root.managesOffsets() || has(layers, "LegacyCheckpointing"),
                root.getClass().getName().equals(INTERNALS + "MeteredKeyValueStore"),
                caller("init", "CachingWindowStore"::equals).isPresent());
    }

    /** The layers that Kafka itself can see, from the top. */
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

    /** The nearest of Kafka's store classes whose method is on the call stack, by its simple name. */
    private static Optional<String> caller(String method, Predicate<String> wanted) {
        return StackWalker.getInstance().walk(frames -> frames
                .filter(frame -> frame.getMethodName().equals(method) && frame.getClassName().startsWith(INTERNALS))
                .map(frame -> frame.getClassName().substring(INTERNALS.length()))
                .filter(wanted)
                .findFirst());
    }
}
