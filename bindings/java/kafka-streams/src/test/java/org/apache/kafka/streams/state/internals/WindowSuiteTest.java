package org.apache.kafka.streams.state.internals;

import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertFalse;
import static org.junit.jupiter.api.Assertions.assertThrows;

import java.time.Duration;
import org.apache.kafka.common.serialization.Serde;
import org.apache.kafka.streams.errors.InvalidStateStoreException;
import org.apache.kafka.streams.state.Stores;
import org.apache.kafka.streams.state.WindowStore;
import org.hashkv.kafka.HashKVStores;
import org.junit.jupiter.api.Test;
import org.junit.jupiter.params.Parameter;
import org.junit.jupiter.params.ParameterizedClass;
import org.junit.jupiter.params.provider.ValueSource;

/** The tests that Kafka runs on its own window stores. They can be extended only from their package. */
@ParameterizedClass(name = "transactional: {0}")
@ValueSource(booleans = {false, true})
class WindowSuiteTest extends AbstractWindowBytesStoreTest {
    @Parameter boolean transactional;
    private int stores;

    @Override
    boolean transactional() {
        return transactional;
    }

    @Override
    <K, V> WindowStore<K, V> buildWindowStore(
            long retentionMs, long windowSizeMs, boolean retainDuplicates, Serde<K> keys, Serde<V> values) {
        return Stores.windowStoreBuilder(HashKVStores.windowStore("store-" + stores++, Duration.ofMillis(retentionMs),
                Duration.ofMillis(windowSizeMs), retainDuplicates), keys, values).build();
    }

    /** Kafka's version of this test also checks the exact text of a logged warning. */
    @Test
    @Override
    public void shouldNotThrowInvalidRangeExceptionWithNegativeFromKey() {
        try (var iterator = windowStore.fetch(-1, 1, 0L, 10L)) {
            assertFalse(iterator.hasNext());
        }
    }

    /** hashkv's iterators throw after the store closes, so that a scan is never silently truncated. */
    @Test
    @Override
    public void shouldCloseOpenIteratorsWhenStoreIsClosedAndNotThrowInvalidStateStoreExceptionOnHasNext() {
        var iterator = windowStore.all();
        windowStore.close();
        assertThrows(InvalidStateStoreException.class, iterator::hasNext);
    }

    /** hashkv's iterator reads a snapshot, while Kafka's version of this test expects to see the later put. */
    @Test
    @Override
    public void shouldNotThrowConcurrentModificationException() {
        windowStore.put(1, "one", 0);
        try (var iterator = windowStore.all()) {
            windowStore.put(2, "two", 0);
            assertEquals("one", iterator.next().value);
            assertFalse(iterator.hasNext());
        }
    }
}
