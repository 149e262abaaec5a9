package org.hashkv.kafka;

import java.io.IOException;
import java.io.InputStream;
import java.util.Properties;
import java.util.stream.Stream;
import org.apache.kafka.streams.processor.StateStore;

/** Detects Kafka Streams releases by their features, because vendors use their own version numbers. */
final class KafkaVersion {
    /** Since 4.3. Before, Kafka flushes a store and then writes its offsets to a file. */
    static final boolean STORES_KEEP_OFFSETS = storesHave("committedOffset");
    /** Since 4.3. */
    static final boolean HAS_STORE_FORMATS = hasClass("org.apache.kafka.streams.DslStoreFormat");
    /** Since 4.4. */
    static final boolean HAS_TRANSACTIONAL_STORES = storesHave("approximateNumUncommittedBytes");
    /** The version that the kafka-streams jar declares. */
    static final String NAME = name();

    private static final String CLASS_SINCE_3_9 = "org.apache.kafka.streams.errors.ProcessingExceptionHandler";
    private static final String NAMES_BEFORE_3_9 = "([0-2]|3\\.[0-8])\\..*";

    private KafkaVersion() {}

    static void requireSupported() {
        if (NAME.matches(NAMES_BEFORE_3_9) || !hasClass(CLASS_SINCE_3_9)) {
            throw new UnsupportedOperationException("hashkv needs Kafka Streams 3.9 or later, but this is " + NAME
                    + "; upgrade org.apache.kafka:kafka-streams and kafka-clients");
        }
    }

    private static boolean hasClass(String name) {
        return Class.forName(StateStore.class.getModule(), name) != null;
    }

    private static boolean storesHave(String method) {
        return Stream.of(StateStore.class.getMethods()).anyMatch(candidate -> candidate.getName().equals(method));
    }

    private static String name() {
        Properties build = new Properties();
        try (InputStream file = StateStore.class.getResourceAsStream("/kafka/kafka-streams-version.properties")) {
            if (file != null) {
                build.load(file);
            }
        } catch (IOException unreadable) {
            // The version name is only for the error message, so use the default.
        }
        return build.getProperty("version", "an unknown version");
    }
}
