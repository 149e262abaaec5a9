package org.hashkv.kafka;

import static org.junit.jupiter.api.Assertions.assertEquals;

import java.util.List;
import org.apache.kafka.common.serialization.Serde;
import org.apache.kafka.streams.processor.StateStoreContext;
import org.apache.kafka.streams.state.KeyValueStore;
import org.apache.kafka.streams.state.KeyValueStoreTestDriver;
import org.apache.kafka.streams.state.Stores;
import org.apache.kafka.streams.state.internals.AbstractKeyValueStoreTest;
import org.apache.kafka.test.InternalMockProcessorContext;
import org.junit.jupiter.api.BeforeEach;
import org.junit.jupiter.api.Test;
import org.junit.jupiter.params.Parameter;
import org.junit.jupiter.params.ParameterizedClass;
import org.junit.jupiter.params.provider.ValueSource;

/** The tests that Kafka runs on its own key-value stores. */
@ParameterizedClass(name = "transactional: {0}")
@ValueSource(booleans = {false, true})
class KafkaSuiteTest extends AbstractKeyValueStoreTest {
    @Parameter boolean transactional;

    /** The suite's own switch for transactional stores is package-private. */
    @BeforeEach
    @Override
    public void before() {
        driver = KeyValueStoreTestDriver.create(Integer.class, String.class, transactional);
        context = (InternalMockProcessorContext<?, ?>) driver.context();
        context.setTime(10);
        store = createKeyValueStore(context);
    }

    @Override
    @SuppressWarnings("unchecked")
    protected <K, V> KeyValueStore<K, V> createKeyValueStore(StateStoreContext storeContext) {
        KeyValueStore<K, V> created = Stores.keyValueStoreBuilder(HashKVStores.keyValueStore("store"),
                (Serde<K>) storeContext.keySerde(), (Serde<V>) storeContext.valueSerde()).build();
        created.init(storeContext, created);
        return created;
    }

    // Kafka's versions of these four tests also check the exact text of a logged warning.

    @Test
    @Override
    public void shouldNotThrowInvalidRangeExceptionWithNegativeFromKey() {
        store.put(0, "zero");
        assertEquals(List.of(), Task.drain(store.range(-1, 1)));
    }

    @Test
    @Override
    public void shouldNotThrowInvalidReverseRangeExceptionWithNegativeFromKey() {
        store.put(0, "zero");
        assertEquals(List.of(), Task.drain(store.reverseRange(-1, 1)));
    }

    @Test
    @Override
    public void shouldNotThrowInvalidRangeExceptionWithFromLargerThanTo() {
        store.put(1, "one");
        assertEquals(List.of(), Task.drain(store.range(2, 1)));
    }

    @Test
    @Override
    public void shouldNotThrowInvalidReverseRangeExceptionWithFromLargerThanTo() {
        store.put(1, "one");
        assertEquals(List.of(), Task.drain(store.reverseRange(2, 1)));
    }
}
