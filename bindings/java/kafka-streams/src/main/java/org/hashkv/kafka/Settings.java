package org.hashkv.kafka;

import java.nio.file.Path;
import java.util.Map;
import org.apache.kafka.streams.StreamsConfig;
import org.apache.kafka.streams.processor.StateStore;
import org.apache.kafka.streams.processor.StateStoreContext;
import org.apache.kafka.streams.processor.internals.InternalProcessorContext;
import org.apache.kafka.streams.state.internals.MeteredKeyValueStore;

/**
 * How an application uses one of its stores.
 *
 * @param taskDirectory the directory that the store shares with the task's other stores
 * @param transactional Kafka commits the store after each of its own commits, and expects it to hold writes till then
 * @param hasChangelog Kafka can rebuild the store
 * @param timestamped each value starts with a timestamp
 * @param logsPosition changelog records carry the store's position in a header
 */
record Settings(String name, Path taskDirectory, boolean exactlyOnce, boolean transactional, boolean hasChangelog,
        boolean timestamped, boolean logsPosition) {

    static Settings of(String name, StateStoreContext context, StateStore root) {
        Map<String, Object> config = context.appConfigs();
        return new Settings(
                name,
                context.stateDir().toPath(),
                is(config, StreamsConfig.PROCESSING_GUARANTEE_CONFIG, StreamsConfig.EXACTLY_ONCE_V2),
                is(config, StreamsConfig.TRANSACTIONAL_STATE_STORES_CONFIG, "true"),
                context instanceof InternalProcessorContext<?, ?> internal && internal.changelogFor(name) != null,
                // Stores.keyValueStoreBuilder makes exactly this class; the timestamped builders make subclasses.
                root.getClass() != MeteredKeyValueStore.class,
                is(config, StreamsConfig.InternalConfig.IQ_CONSISTENCY_OFFSET_VECTOR_ENABLED, "true"));
    }

    private static boolean is(Map<String, Object> config, String setting, String value) {
        return String.valueOf(config.get(setting)).strip().equalsIgnoreCase(value);
    }

    /** Beside the built-in stores' rocksdb/NAME, so that neither ever finds the other's files. */
    Path storeDirectory() {
        return taskDirectory.resolve("hashkv").resolve(name);
    }
}
