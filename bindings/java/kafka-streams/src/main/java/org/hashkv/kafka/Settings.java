package org.hashkv.kafka;

import java.util.LinkedHashMap;
import java.util.Locale;
import java.util.Map;
import java.util.Objects;
import org.apache.kafka.common.config.ConfigException;
import org.apache.kafka.streams.StreamsConfig;
import org.apache.kafka.streams.processor.StateStoreContext;
import org.apache.kafka.streams.processor.TaskId;
import org.apache.kafka.streams.processor.internals.InternalProcessorContext;
import org.hashkv.Options;

/**
 * How an application uses one of its stores.
 *
 * @param transactional Kafka commits the store after each of its own commits, and expects it to buffer writes until
 *     then
 * @param changelog the topic from which Kafka can rebuild the store, or null if none is known
 * @param restoresTimestamps each value that Kafka restores starts with a timestamp
 * @param logsPosition changelog records carry the store's position in a header
 */
record Settings(String name, Layout layout, Options options, TaskId task, StoreFiles files, Wrapping wrapping,
        boolean exactlyOnce, boolean transactional, String changelog, boolean restoresTimestamps,
        boolean logsPosition) {
    private static final String OPTIONS_CONFIG = "hashkv.options";
    /** Naming max_size overrides a limit that someone has saved in the store, which would evict state. */
    private static final String DEFAULT_OPTIONS = "ordered=true,max_size=off";
    /** Kafka restores writes lost in a power cut from the changelog, so periodic syncs would only occupy threads. */
    private static final String DEFAULT_OPTIONS_WITH_CHANGELOG = DEFAULT_OPTIONS + ",sync=never";

    static Settings of(String name, Layout layout, Options options, StateStoreContext context, Wrapping wrapping) {
        Map<String, Object> config = context.appConfigs();
        String changelog = context instanceof InternalProcessorContext<?, ?> known ? known.changelogFor(name) : null;
        boolean unlogged = changelog == null && context instanceof InternalProcessorContext;
        return new Settings(
                name,
                layout,
                merge(changelog == null ? DEFAULT_OPTIONS : DEFAULT_OPTIONS_WITH_CHANGELOG,
                        Objects.toString(config.get(OPTIONS_CONFIG), ""), options.toString()),
                context.taskId(),
                new StoreFiles(context.stateDir().toPath(), name, layout, changelog),
                wrapping,
                is(config, StreamsConfig.PROCESSING_GUARANTEE_CONFIG, StreamsConfig.EXACTLY_ONCE_V2),
                // A decorator that hides the offsets may also drop commit calls, so buffered writes would never commit.
                is(config, StreamsConfig.TRANSACTIONAL_STATE_STORES_CONFIG, "true")
                        && KafkaVersion.HAS_TRANSACTIONAL_STORES && !wrapping.hidesOffsets(),
                changelog,
                // Kafka adds timestamps only to values that it restores from a changelog.
                unlogged ? wrapping.timestamped() : wrapping.restoresTimestamps(),
                is(config, StreamsConfig.InternalConfig.IQ_CONSISTENCY_OFFSET_VECTOR_ENABLED, "true"));
    }

    /** Merges option lists. If an option occurs twice, the later value wins. The engine validates the result. */
    private static Options merge(String... lists) {
        Map<String, String> options = new LinkedHashMap<>();
        for (String option : String.join(",", lists).split(",")) {
            if (!option.isBlank()) {
                options.put(option.split("=", 2)[0].strip().toLowerCase(Locale.ROOT), option);
            }
        }
        if (!options.get("max_size").matches("(?is).*=\\s*off\\s*")) {
            throw new ConfigException("a state store cannot have max_size, which would evict its state; remove it");
        }
        return Options.of(String.join(",", options.values()));
    }

    private static boolean is(Map<String, ?> config, String setting, String value) {
        return String.valueOf(config.get(setting)).strip().equalsIgnoreCase(value);
    }

    boolean isGlobal() {
        return task.subtopology() < 0;
    }

    /**
     * Whether offsets are parked while the store is closed; see {@link TaskOffsets}. Global stores do not park theirs,
     * because Kafka reads their file before it opens them, and validates the topics in it.
     */
    boolean parksOffsets() {
        return !KafkaVersion.STORES_KEEP_OFFSETS && !isGlobal();
    }

    boolean hasChangelog() {
        return changelog != null;
    }

    /** Each value starts with a timestamp. */
    boolean timestamped() {
        return wrapping.timestamped();
    }
}
