package org.apache.kafka.streams.state.internals;

import static org.junit.jupiter.api.Assertions.assertFalse;
import static org.junit.jupiter.api.Assertions.assertThrows;

import java.time.Duration;
import org.apache.kafka.common.serialization.Serde;
import org.apache.kafka.streams.errors.InvalidStateStoreException;
import org.apache.kafka.streams.state.SessionStore;
import org.apache.kafka.streams.state.Stores;
import org.hashkv.kafka.HashKVStores;
import org.junit.jupiter.api.Test;
import org.junit.jupiter.params.Parameter;
import org.junit.jupiter.params.ParameterizedClass;
import org.junit.jupiter.params.provider.ValueSource;

/** The tests that Kafka runs on its own session stores. They can be extended only from their package. */
@ParameterizedClass(name = "transactional: {0}")
@ValueSource(booleans = {false, true})
class SessionSuiteTest extends AbstractSessionBytesStoreTest {
    @Parameter boolean transactional;
    private int stores;

    @Override
    boolean transactional() {
        return transactional;
    }

    /** The suite runs the most checks for this store type. */
    @Override
    StoreType storeType() {
        return StoreType.RocksDBTimeOrderedSessionStoreWithIndex;
    }

    @Override
    <K, V> SessionStore<K, V> buildSessionStore(long retentionMs, Serde<K> keys, Serde<V> values) {
        return Stores.sessionStoreBuilder(
                HashKVStores.sessionStore("store-" + stores++, Duration.ofMillis(retentionMs)), keys, values).build();
    }

    /** Kafka's version of this test also checks the exact text of a logged warning. */
    @Test
    @Override
    public void shouldNotThrowInvalidRangeExceptionWithNegativeFromKey() {
        try (var iterator = sessionStore.findSessions("b", "a", 0L, 10L)) {
            assertFalse(iterator.hasNext());
        }
    }

    /** hashkv's iterators throw after the store closes, so that a scan is never silently truncated. */
    @Test
    @Override
    public void shouldCloseOpenIteratorsWhenStoreIsClosedAndNotThrowInvalidStateStoreExceptionOnHasNext() {
        var iterator = sessionStore.fetch("a");
        sessionStore.close();
        assertThrows(InvalidStateStoreException.class, iterator::hasNext);
    }

    /** Kafka's version reads and restores a closed store, which hashkv refuses. SwitchTest covers restores. */
    @Test
    @Override
    public void shouldRestore() {
        sessionStore.close();
        assertThrows(InvalidStateStoreException.class, () -> sessionStore.fetch("a"));
    }
}
