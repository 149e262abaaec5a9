package org.hashkv.kafka;

import static org.apache.kafka.streams.KeyValue.pair;
import static org.junit.jupiter.api.Assertions.assertArrayEquals;
import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertFalse;
import static org.junit.jupiter.api.Assertions.assertThrows;
import static org.junit.jupiter.api.Assertions.assertTrue;

import java.nio.file.Files;
import java.nio.file.Path;
import java.time.Duration;
import java.util.List;
import org.apache.kafka.common.serialization.Serdes;
import org.apache.kafka.common.utils.Bytes;
import org.apache.kafka.streams.errors.ProcessorStateException;
import org.apache.kafka.streams.processor.StateStore;
import org.apache.kafka.streams.state.KeyValueBytesStoreSupplier;
import org.apache.kafka.streams.state.KeyValueStore;
import org.apache.kafka.streams.state.Stores;
import org.apache.kafka.streams.state.WindowStore;
import org.apache.kafka.streams.state.internals.UnknownClasses;
import org.apache.kafka.test.InternalMockProcessorContext;
import org.junit.jupiter.api.BeforeEach;
import org.junit.jupiter.api.Test;
import org.junit.jupiter.api.function.Executable;
import org.junit.jupiter.api.io.TempDir;
import org.junit.jupiter.params.ParameterizedTest;
import org.junit.jupiter.params.provider.EnumSource;
import org.junit.jupiter.params.provider.ValueSource;

/** A store chooses its value format from the classes that build and wrap it, and refuses unknown Kafka classes. */
class WrappingTest {
    private final KeyValueBytesStoreSupplier supplier = HashKVStores.keyValueStore(Task.STORE);
    @TempDir Path directory;
    private InternalMockProcessorContext<?, ?> context;

    @BeforeEach
    void createContext() {
        context = Task.context(directory, Guarantee.AT_LEAST_ONCE, true);
    }

    @Test
    void anUnknownKafkaBuilderIsRefused() {
        StateStore store = new UnknownClasses.Builder().build(supplier);
        assertRefused(UnknownClasses.Builder.class, () -> Task.init(store, context));
    }

    @Test
    void anUnknownKafkaAdapterIsRefused() {
        StateStore store = supplier.get();
        assertRefused(UnknownClasses.Adapter.class, () -> new UnknownClasses.Adapter(store).init(context, store));
    }

    @Test
    void anUnknownKafkaWrapperIsRefused() {
        StateStore store = new UnknownClasses.Wrapper(supplier.get());
        assertRefused(UnknownClasses.Wrapper.class, () -> Task.init(store, context));
    }

    /** Kafka adds a timestamp to restored values for these decorators, because it sees the marker interface. */
    @ParameterizedTest
    @EnumSource(names = {"NONE", "MARKED", "TRANSPARENT"})
    void aStoreBuiltByHandHoldsPlainValues(Decorator decorator) {
        KeyValueStore<Bytes, byte[]> store = Task.init(decorator.wrap(supplier.get()), context);
        Task.restore(context, 0, List.of(pair("a", "1")));
        assertArrayEquals(new byte[] {'1'}, store.get(Bytes.wrap(new byte[] {'a'})));
        store.close();
    }

    @ParameterizedTest
    @ValueSource(booleans = {false, true})
    void aWindowStoreFromThePlainBuilderHoldsPlainValues(boolean retainDuplicates) {
        Duration day = Duration.ofDays(1);
        WindowStore<String, String> store = Task.init(Stores.windowStoreBuilder(
                HashKVStores.windowStore(Task.STORE, day, day, retainDuplicates), Serdes.String(), Serdes.String())
                .build(), context);
        // A changelog key ends with the window's start (8 bytes) and a sequence number (4 bytes).
        Task.restore(context, 0, List.of(pair("a" + "\0".repeat(12), "1")));
        assertEquals(List.of(pair(0L, "1")), Task.drain(store.fetch("a", 0, 0)));
        store.close();
    }

    private void assertRefused(Class<?> unknown, Executable init) {
        String message = assertThrows(ProcessorStateException.class, init).getMessage();
        for (String part : List.of("store " + Task.STORE + ":", unknown.getName(), KafkaVersion.NAME,
                "upgrade hashkv-kafka-streams")) {
            assertTrue(message.contains(part), message);
        }
        assertTrue(KafkaVersion.NAME.matches("\\d+\\.\\d+.*"), KafkaVersion.NAME);
        assertFalse(Files.exists(directory.resolve("hashkv")), "the refused store created files");
    }
}
