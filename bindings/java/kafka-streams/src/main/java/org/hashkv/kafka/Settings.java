package org.hashkv.kafka;

import java.util.Map;
import org.apache.kafka.streams.StreamsConfig;
import org.apache.kafka.streams.processor.StateStoreContext;
import org.apache.kafka.streams.processor.TaskId;
import org.apache.kafka.streams.processor.internals.InternalProcessorContext;

/**
 * How an application uses one of its stores.
 *
 * @param transactional Kafka commits the store after each of its own commits, and expects it to hold writes till then
 * @param changelog the topic from which Kafka can rebuild the store, or null if none is known
 * @param restoresTimestamps each value that Kafka restores starts with a timestamp
 * @param logsPosition changelog records carry the store's position in a header
 */
record Settings(String name, TaskId task, StoreFiles files, Wrapping wrapping, boolean exactlyOnce,
        boolean transactional, String changelog, boolean restoresTimestamps, boolean logsPosition) {

    static Settings of(String name, StateStoreContext context, Wrapping wrapping) {
        Map<String, Object> config = context.appConfigs();
        String changelog = context instanceof InternalProcessorContext<?, ?> known ? known.changelogFor(name) : null;
        boolean unlogged = changelog == null && context instanceof InternalProcessorContext;
        return new Settings(
                name,
                context.taskId(),
                new StoreFiles(context.stateDir().toPath(), name, changelog),
                wrapping,
                is(config, StreamsConfig.PROCESSING_GUARANTEE_CONFIG, StreamsConfig.EXACTLY_ONCE_V2),
                // What hides the offsets may swallow the commits too, and the writes would wait for ever.
                is(config, StreamsConfig.TRANSACTIONAL_STATE_STORES_CONFIG, "true") && !wrapping.hidesOffsets(),
                changelog,
                // Kafka converts only what comes from a changelog.
                unlogged ? wrapping.timestamped() : wrapping.restoresTimestamps(),
                is(config, StreamsConfig.InternalConfig.IQ_CONSISTENCY_OFFSET_VECTOR_ENABLED, "true"));
    }

    private static boolean is(Map<String, Object> config, String setting, String value) {
        return String.valueOf(config.get(setting)).strip().equalsIgnoreCase(value);
    }

    boolean hasChangelog() {
        return changelog != null;
    }

    /** Each value starts with a timestamp. */
    boolean timestamped() {
        return wrapping.timestamped();
    }
}
