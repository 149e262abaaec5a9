package org.hashkv.kafka;

import java.util.List;
import java.util.Optional;
import java.util.Set;
import java.util.stream.Stream;
import org.apache.kafka.streams.errors.ProcessorStateException;
import org.apache.kafka.streams.state.internals.WrappedStateStore;

/**
 * The store builders and wrappers of Kafka Streams 3.9 to 4.4, grouped by their effect on the format of values. Names
 * are relative to Kafka's package {@code state.internals}. To support a new release, add its new classes here.
 */
final class KafkaClasses {
    /** Builders of stores that are given values without timestamps. */
    static final Set<String> PLAIN_BUILDERS = Set.of(
            "KeyValueStoreBuilder",
            "ListValueStoreBuilder",
            "SessionStoreBuilder",
            "SessionStoreWithHeadersBuilder",
            "VersionedKeyValueStoreBuilder",
            "WindowStoreBuilder");
    /** Builders of stores that are given values with timestamps, unless an adapter removes them. */
    static final Set<String> TIMESTAMPED_BUILDERS = Set.of(
            "TimestampedKeyValueStoreBuilder",
            "TimestampedKeyValueStoreBuilderWithHeaders",
            "TimestampedWindowStoreBuilder",
            "TimestampedWindowStoreWithHeadersBuilder");
    /** The outermost wrappers that the timestamped builders make. */
    static final Set<String> TIMESTAMPED_WRAPPERS = Set.of(
            "MeteredTimestampedKeyValueStore",
            "MeteredTimestampedKeyValueStoreWithHeaders",
            "MeteredTimestampedWindowStore",
            "MeteredTimestampedWindowStoreWithHeaders");
    /** Adapters that remove timestamps. Kafka puts one above a store that lacks {@code TimestampedBytesStore}. */
    static final Set<String> TIMESTAMP_REMOVING_ADAPTERS = Set.of(
            "KeyValueToTimestampedKeyValueByteStoreAdapter",
            "PlainToHeadersStoreAdapter",
            "PlainToHeadersWindowStoreAdapter",
            "WindowToTimestampedWindowByteStoreAdapter");
    /** Adapters that remove record headers and keep timestamps. */
    static final Set<String> TIMESTAMP_KEEPING_ADAPTERS = Set.of(
            "TimestampedToHeadersStoreAdapter",
            "TimestampedToHeadersWindowStoreAdapter");
    /** Wrappers that do not affect whether a stored value has a timestamp. */
    private static final Set<String> OTHER_WRAPPERS = Set.of(
            "CachingKeyValueStore",
            "CachingKeyValueStoreWithHeaders",
            "CachingSessionStore",
            "CachingWindowStore",
            "ChangeLoggingKeyValueBytesStore",
            "ChangeLoggingListValueBytesStore",
            "ChangeLoggingSessionBytesStore",
            "ChangeLoggingSessionBytesStoreWithHeaders",
            "ChangeLoggingTimestampedKeyValueBytesStore",
            "ChangeLoggingTimestampedKeyValueBytesStoreWithHeaders",
            "ChangeLoggingTimestampedWindowBytesStore",
            "ChangeLoggingTimestampedWindowBytesStoreWithHeaders",
            "ChangeLoggingVersionedKeyValueBytesStore",
            "ChangeLoggingWindowBytesStore",
            "KeyValueStoreWrapper",
            "KeyValueTimestampedHeaderStoreToKeyValueTimestampStoreAdapter",
            "LegacyCheckpointingStateStore",
            "ListValueStore",
            "MeteredKeyValueStore",
            "MeteredSessionStore",
            "MeteredSessionStoreWithHeaders",
            "MeteredVersionedKeyValueStore",
            "MeteredVersionedKeyValueStore$MeteredVersionedKeyValueStoreInternal",
            "MeteredWindowStore",
            "SessionStoreWithHeadersBuilder$InMemorySessionStoreWithHeadersMarker",
            "SessionToHeadersStoreAdapter",
            "TimeOrderedCachingWindowStore",
            "TimestampedKeyValueStoreBuilder$InMemoryTimestampedKeyValueStoreMarker",
            "TimestampedKeyValueStoreBuilderWithHeaders$InMemoryTimestampedKeyValueStoreWithHeadersMarker",
            "TimestampedWindowStoreBuilder$InMemoryTimestampedWindowStoreMarker",
            "TimestampedWindowStoreWithHeadersBuilder$InMemoryTimestampedWindowStoreWithHeadersMarker",
            "VersionedKeyValueToBytesStoreAdapter",
            "WindowedTimestampedHeadersStoreToWindowedTimestampedStoreAdapter",
            "WrappedStateStore");

    private static final List<Set<String>> KNOWN = List.of(PLAIN_BUILDERS, TIMESTAMPED_BUILDERS, TIMESTAMPED_WRAPPERS,
            TIMESTAMP_REMOVING_ADAPTERS, TIMESTAMP_KEEPING_ADAPTERS, OTHER_WRAPPERS);
    private static final String PACKAGE = WrappedStateStore.class.getPackageName() + ".";

    private KafkaClasses() {}

    /** Returns the Kafka store classes that have this method on the call stack, nearest first. */
    static List<String> onCallStack(String method) {
        return StackWalker.getInstance().walk(frames -> among(frames
                .filter(frame -> frame.getMethodName().equals(method))
                .map(StackWalker.StackFrame::getClassName)));
    }

    /** Returns the relative names of the Kafka store classes among these fully qualified names. */
    static List<String> among(Stream<String> classNames) {
        return classNames
                .filter(name -> name.startsWith(PACKAGE))
                .map(name -> name.substring(PACKAGE.length()))
                .toList();
    }

    /** Throws if a class is not listed here, because a wrong guess at the format would corrupt restored values. */
    static void requireKnown(String store, List<String> names) {
        Optional<String> unknown = names.stream()
                .filter(name -> KNOWN.stream().noneMatch(group -> group.contains(name)))
                .findFirst();
        if (unknown.isPresent()) {
            throw new ProcessorStateException("cannot open store " + store + ": hashkv does not know the class "
                    + PACKAGE + unknown.get() + " (Kafka Streams is " + KafkaVersion.NAME
                    + "), so it cannot tell whether the store's values have timestamps; upgrade hashkv-kafka-streams,"
                    + " use Kafka Streams 3.9 to 4.4, or leave this store on RocksDB. If the class is your own, move it"
                    + " out of Kafka's package");
        }
    }
}
