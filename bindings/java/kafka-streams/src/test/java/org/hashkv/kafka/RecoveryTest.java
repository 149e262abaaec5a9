package org.hashkv.kafka;

import static org.apache.kafka.streams.KeyValue.pair;
import static org.hashkv.kafka.Guarantee.AT_LEAST_ONCE;
import static org.hashkv.kafka.Guarantee.EXACTLY_ONCE;
import static org.hashkv.kafka.Guarantee.TRANSACTIONAL;
import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertNull;
import static org.junit.jupiter.api.Assertions.assertThrows;
import static org.junit.jupiter.api.Assertions.assertTrue;
import static org.mockito.Mockito.mock;
import static org.mockito.Mockito.when;

import java.io.IOException;
import java.nio.charset.StandardCharsets;
import java.nio.file.Files;
import java.nio.file.Path;
import java.util.ArrayList;
import java.util.Collections;
import java.util.List;
import java.util.Map;
import java.util.Random;
import java.util.function.Consumer;
import java.util.stream.IntStream;
import java.util.stream.Stream;
import org.apache.kafka.common.serialization.Serdes;
import org.apache.kafka.common.utils.Utils;
import org.apache.kafka.streams.errors.ProcessorStateException;
import org.apache.kafka.streams.query.Position;
import org.apache.kafka.streams.state.KeyValueBytesStoreSupplier;
import org.apache.kafka.streams.state.Stores;
import org.apache.kafka.streams.state.TimestampedKeyValueStore;
import org.apache.kafka.streams.state.ValueAndTimestamp;
import org.junit.jupiter.api.Test;
import org.junit.jupiter.api.io.TempDir;
import org.junit.jupiter.params.ParameterizedTest;
import org.junit.jupiter.params.provider.EnumSource;

/** Tests a store's contents after it is reopened. Closing does not commit, so it simulates a killed process. */
class RecoveryTest {
    @TempDir Path directory;

    @ParameterizedTest
    @EnumSource
    void aCommitKeepsDataOffsetAndPosition(Guarantee guarantee) {
        run(guarantee, RecoveryTest::commitOneKey);
        run(guarantee, task -> {
            assertState(task, 7L, "a=committed");
            assertEquals(Position.emptyPosition().withComponent("input", 0, 3), task.store.getPosition());
        });
    }

    @Test
    void aTransactionalStoreRollsBackToItsLastCommit() {
        run(TRANSACTIONAL, RecoveryTest::stopUncleanly);
        run(TRANSACTIONAL, task -> assertState(task, 7L, "a=committed"));
    }

    @Test
    void atLeastOnceKeepsWritesPastTheCommit() {
        run(AT_LEAST_ONCE, RecoveryTest::stopUncleanly);
        run(AT_LEAST_ONCE, task -> assertState(task, 7L, "b=uncommitted"));
    }

    @ParameterizedTest
    @EnumSource(names = {"AT_LEAST_ONCE", "EXACTLY_ONCE"})
    void exactlyOnceDiscardsAStoreWithUncommittedWrites(Guarantee writtenUnder) {
        for (Guarantee guarantee : List.of(EXACTLY_ONCE, TRANSACTIONAL)) {
            run(writtenUnder, RecoveryTest::stopUncleanly);
            run(guarantee, task -> {
                assertState(task, null);
                assertEquals(Position.emptyPosition(), task.store.getPosition());
            });
        }
    }

    @Test
    void restoringDoesNotMarkUncommittedWritesAsCommitted() {
        run(EXACTLY_ONCE, task -> {
            stopUncleanly(task);
            task.restore(8, List.of(pair("c", "restored")));
        });
        run(EXACTLY_ONCE, task -> assertState(task, null));
    }

    @ParameterizedTest
    @EnumSource(names = {"EXACTLY_ONCE", "TRANSACTIONAL"})
    void aCommitWithoutOffsetsIsNotTrusted(Guarantee guarantee) {
        run(guarantee, task -> {
            stopUncleanly(task);
            task.store.commit(Map.of());
        });
        run(guarantee, task -> assertState(task, null));
    }

    @ParameterizedTest
    @EnumSource
    void aStoreWithoutChangelogKeepsWhatItCommitted(Guarantee guarantee) {
        try (Task task = new Task(Task.context(directory, guarantee, false))) {
            task.process(0, "a", "1");
            task.store.commit(Map.of());
        }
        try (Task task = new Task(Task.context(directory, guarantee, false))) {
            assertState(task, null, "a=1");
        }
    }

    @ParameterizedTest
    @EnumSource
    void anInterruptedRestoreResumesAfterItsLastBatch(Guarantee guarantee) {
        run(guarantee, task -> {
            task.restore(0, List.of(pair("a", "1"), pair("b", "2"), pair("c", "3")));
            task.restore(3, List.of(pair("a", null), pair("b", ""), pair(null, "no key")));
        });
        run(guarantee, task -> assertState(task, 5L, "b=", "c=3"));
    }

    @Test
    void aTaskThatBecomesAStandbyDropsItsPendingWrites() {
        run(TRANSACTIONAL, task -> {
            stopUncleanly(task);
            task.restore(8, List.of(pair("c", "restored")));
            task.commit(8);
            assertState(task, 8L, "a=committed", "c=restored");
        });
    }

    @Test
    void offsetsLeftByAnotherKindOfStoreAreNotAdopted() throws IOException {
        Path checkpoint = Files.createFile(directory.resolve(".checkpoint"));
        run(AT_LEAST_ONCE, task -> task.commit(1000));
        Files.delete(checkpoint);
        run(AT_LEAST_ONCE, task -> assertState(task, null));
    }

    @Test
    void aStoreReopensAfterKafkaWipesItsDirectory() throws IOException {
        var context = Task.context(directory, EXACTLY_ONCE, true);
        try (Task task = new Task(context)) {
            commitOneKey(task);
            task.store.close();
            Utils.delete(directory.toFile());
            Task.init(task.store, context);
            assertState(task, null);
            assertEquals(Position.emptyPosition(), task.store.getPosition());
        }
    }

    @Test
    void anInterruptedWipeLeavesNoOffsetWithoutItsData() throws IOException {
        long seed = Long.getLong("seed", 1);
        Random random = new Random(seed);
        for (int round = 0; round < 30; round++) {
            Utils.delete(directory.toFile());
            run(TRANSACTIONAL, task -> IntStream.range(0, 5).forEach(offset -> {
                task.process(offset, "key" + offset, "v".repeat(3000));
                task.commit(offset);
            }));
            List<Path> files = new ArrayList<>(files());
            Collections.shuffle(files, random);
            for (Path file : files.subList(0, round % 2 == 0 ? 1 : random.nextInt(files.size()))) {
                Files.delete(file);
            }
            run(TRANSACTIONAL, task -> assertEquals(
                    task.committedOffset() == null ? 0 : task.committedOffset() + 1, task.contents().size(),
                    "-Dseed=" + seed));
        }
    }

    @Test
    void aDamagedStoreIsRebuiltFromItsChangelog() throws IOException {
        run(AT_LEAST_ONCE, RecoveryTest::commitOneKey);
        damage("committed");
        run(AT_LEAST_ONCE, task -> {
            // Opening need not read every record, so the damage may be detected only now.
            if (task.committedOffset() != null) {
                assertThrows(ProcessorStateException.class, () -> task.store.get("a"));
            }
        });
        run(AT_LEAST_ONCE, task -> assertState(task, null));
    }

    @Test
    void aDamagedStoreWithoutChangelogIsLeftForRepair() throws IOException {
        run(AT_LEAST_ONCE, RecoveryTest::commitOneKey);
        damage("committed");
        for (int attempt = 0; attempt < 2; attempt++) {
            assertThrows(ProcessorStateException.class, () -> {
                try (Task task = new Task(Task.context(directory, AT_LEAST_ONCE, false))) {
                    task.store.get("a");
                }
            });
        }
    }

    @Test
    void plainValuesAreNeverReadAsTimestampedOnes() {
        run(AT_LEAST_ONCE, RecoveryTest::commitOneKey);
        TimestampedKeyValueStore<String, String> store = Stores
                .timestampedKeyValueStoreBuilder(
                        HashKVStores.keyValueStore(Task.STORE), Serdes.String(), Serdes.String())
                .withLoggingDisabled()
                .build();

        var refusal = assertThrows(ProcessorStateException.class,
                () -> Task.init(store, Task.context(directory, AT_LEAST_ONCE, false)));
        assertTrue(refusal.getMessage().contains("without timestamps"), refusal.getMessage());

        Task.init(store, Task.context(directory, AT_LEAST_ONCE, true));
        assertNull(store.get("a"));
        assertNull(store.committedOffset(Task.CHANGELOG));
        store.close();
    }

    @Test
    void timestampsAreDetectedInAStoreCreatedBeforeItsBuilder() {
        var early = HashKVStores.keyValueStore(Task.STORE).get();
        KeyValueBytesStoreSupplier supplier = mock();
        when(supplier.name()).thenReturn(Task.STORE);
        when(supplier.metricsScope()).thenReturn("early");
        when(supplier.get()).thenReturn(early);
        var context = Task.context(directory, AT_LEAST_ONCE, true);
        TimestampedKeyValueStore<String, String> store = Task.init(Stores
                .timestampedKeyValueStoreBuilder(supplier, Serdes.String(), Serdes.String()).build(), context);

        Task.restore(context, 0, List.of(pair("a", "1")));
        assertEquals(ValueAndTimestamp.make("1", Task.RESTORED_TIME), store.get("a"));
        store.close();
    }

    private static void commitOneKey(Task task) {
        task.process(3, "a", "committed");
        task.commit(7);
    }

    private static void stopUncleanly(Task task) {
        commitOneKey(task);
        task.process(4, "a", null);
        task.process(5, "b", "uncommitted");
    }

    private void run(Guarantee guarantee, Consumer<Task> steps) {
        try (Task task = new Task(directory, guarantee)) {
            steps.accept(task);
        }
    }

    private static void assertState(Task task, Long offset, String... contents) {
        assertEquals(offset, task.committedOffset());
        assertEquals(List.of(contents), task.contents());
    }

    private List<Path> files() throws IOException {
        try (Stream<Path> paths = Files.walk(directory)) {
            return paths.filter(Files::isRegularFile).sorted().toList();
        }
    }

    private void damage(String value) throws IOException {
        for (Path file : files()) {
            String bytes = Files.readString(file, StandardCharsets.ISO_8859_1);
            Files.writeString(file, bytes.replace(value, "?".repeat(value.length())), StandardCharsets.ISO_8859_1);
        }
    }
}
