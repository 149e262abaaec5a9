package org.hashkv.kafka;

import java.io.IOException;
import java.io.InputStream;
import java.util.Properties;
import java.util.stream.Stream;
import org.apache.kafka.streams.processor.StateStore;

/** Tells Kafka Streams releases apart by what they can do, since vendors number their builds in their own ways. */
final class KafkaVersion {
    private static final boolean HAS_TRANSACTIONAL_STORES = storesHave("approximateNumUncommittedBytes");

    private KafkaVersion() {}

    static void requireSupported() {
        if (!HAS_TRANSACTIONAL_STORES) {
            throw new UnsupportedOperationException("hashkv needs Kafka Streams 4.4 or later, but this is " + name()
                    + "; upgrade org.apache.kafka:kafka-streams and kafka-clients");
        }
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
            // The refusal matters more than the name.
        }
        return build.getProperty("version", "an older one");
    }
}
