package org.hashkv.kafka;

import static org.hashkv.kafka.Guarantee.AT_LEAST_ONCE;
import static org.hashkv.kafka.Task.CHANGELOG;
import static org.hashkv.kafka.Task.STORE;
import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertFalse;
import static org.junit.jupiter.api.Assertions.assertNull;
import static org.junit.jupiter.api.Assertions.assertThrows;

import java.io.IOException;
import java.nio.charset.StandardCharsets;
import java.nio.file.Files;
import java.nio.file.Path;
import java.util.Arrays;
import java.util.List;
import java.util.Map;
import org.apache.kafka.common.TopicPartition;
import org.apache.kafka.common.serialization.Serdes;
import org.apache.kafka.streams.errors.ProcessorStateException;
import org.apache.kafka.streams.state.KeyValueBytesStoreSupplier;
import org.apache.kafka.streams.state.KeyValueStore;
import org.apache.kafka.streams.state.Stores;
import org.apache.kafka.streams.state.internals.OffsetCheckpoint;
import org.hashkv.HashKV;
import org.junit.jupiter.api.Test;
import org.junit.jupiter.api.io.TempDir;
import org.junit.jupiter.params.ParameterizedTest;
import org.junit.jupiter.params.provider.ValueSource;

/** Tests how a store treats state left under its name by RocksDB or by hashkv's first release (a legacy store). */
class TakeoverTest {
    private static final KeyValueBytesStoreSupplier ROCKSDB = Stores.persistentKeyValueStore(STORE);
    private static final KeyValueBytesStoreSupplier HASHKV = HashKVStores.keyValueStore(STORE);

    @TempDir Path directory;
    private boolean hasChangelog = true;

    @ParameterizedTest
    @ValueSource(strings = {"hashkv", "rocksdb"})
    void aTakeoverThatFailsAtEitherRenameCanBeResumedOrReversed(String blocked) throws IOException {
        put(HASHKV, "stale");
        put(ROCKSDB, "current");
        Path obstacle = Files.createFile(Files.createDirectory(directory.resolve("hashkv-retired")).resolve(blocked));
        assertThrows(ProcessorStateException.class, () -> keys(HASHKV));
        Files.delete(obstacle);

        assertEquals(List.of("current"), keys(ROCKSDB));
        assertEquals(List.of(), keys(HASHKV));
        assertEquals(List.of(), keys(ROCKSDB));
    }

    @Test
    void anInterruptedDeletionIsCompleted() throws IOException {
        Path left = Files.createDirectories(directory.resolve("hashkv-retired/rocksdb/" + STORE));
        Files.createFile(left.resolve("000007.sst"));
        keys(HASHKV);
        assertFalse(Files.exists(left));
    }

    @Test
    void theOffsetsAndPositionOfTheRocksDbStoreAreRemovedWithIt() throws IOException {
        put(ROCKSDB, "old");
        TopicPartition other = new TopicPartition("test-other-changelog", 0);
        OffsetCheckpoint offsets = new OffsetCheckpoint(directory.resolve(".checkpoint").toFile());
        offsets.write(Map.of(CHANGELOG, 7L, other, 9L));
        List<Path> notes = List.of(Files.createFile(directory.resolve(".checkpoint_" + STORE)),
                Files.createFile(directory.resolve(STORE + ".position")));

        keys(HASHKV);
        assertEquals(Map.of(other, 9L), offsets.read());
        notes.forEach(note -> assertFalse(Files.exists(note), note.toString()));
    }

    @Test
    void anOffsetFromAnOlderKafkasCheckpointFileIsKept() throws IOException {
        put(HASHKV, "key");
        new OffsetCheckpoint(directory.resolve(".checkpoint").toFile()).write(Map.of(CHANGELOG, 9L));
        new TaskOffsets(directory, CHANGELOG.topic()).park();

        KeyValueStore<String, String> store = open(HASHKV, Decorator.NONE);
        assertEquals(9, store.committedOffset(CHANGELOG));
        store.close();
    }

    @Test
    void stateWithoutAChangelogIsSetAsideAndCanBePutBack() throws IOException {
        hasChangelog = false;
        put(ROCKSDB, "first");
        put(HASHKV, "second");
        assertEquals(List.of("second"), keys(HASHKV));
        Files.move(directory.resolve("hashkv-retired/rocksdb/" + STORE), directory.resolve("rocksdb/" + STORE));
        assertEquals(List.of("first"), keys(ROCKSDB));

        assertEquals(List.of(), keys(HASHKV));
        try (HashKV retired = HashKV.open(directory.resolve("hashkv-retired/hashkv/" + STORE))) {
            assertEquals(1, retired.count());
        }
    }

    @Test
    void aLegacyStoreWithoutAChangelogIsKeptDespiteAnOldRocksDbStore() throws IOException {
        hasChangelog = false;
        put(ROCKSDB, "old");
        writeLegacyStore(false);
        assertEquals(List.of("legacy"), keys(HASHKV));
        assertEquals(List.of(), keys(ROCKSDB));
    }

    @Test
    void aLegacyStoreIsRebuiltOnlyIfADecoratorMayHaveCorruptedIt() throws IOException {
        writeLegacyStore(false);
        assertEquals(List.of("legacy"), keys(HASHKV));

        writeLegacyStore(false);
        KeyValueStore<String, String> store = open(Decorator.OPAQUE.below(HASHKV), Decorator.NONE);
        assertNull(store.get("legacy"));
        assertNull(store.committedOffset(CHANGELOG));
        store.close();
    }

    @Test
    void aLegacyPlainStoreWronglyMarkedTimestampedKeepsItsData() throws IOException {
        hasChangelog = false;
        writeLegacyStore(true);
        KeyValueStore<String, String> store = open(HASHKV, Decorator.OPAQUE);
        assertEquals("value", store.get("legacy"));
        store.close();
    }

    private void writeLegacyStore(boolean timestamped) throws IOException {
        Checkpoint empty = Checkpoint.empty(timestamped, new Layout.Flat());
        byte[] checkpoint = empty.advancedTo(Map.of(CHANGELOG, 7L), empty.position(), Layout.NO_TIME).encode();
        try (HashKV db = HashKV.open(Files.createDirectories(directory.resolve("hashkv")).resolve(STORE))) {
            db.put("legacy".getBytes(StandardCharsets.UTF_8), "value".getBytes(StandardCharsets.UTF_8));
            db.namespace(Checkpoint.NAMESPACE).put(Checkpoint.KEY, Arrays.copyOf(checkpoint, checkpoint.length - 1));
        }
    }

    private void put(KeyValueBytesStoreSupplier kind, String key) {
        KeyValueStore<String, String> store = open(kind, Decorator.NONE);
        store.put(key, "value");
        store.commit(hasChangelog ? Map.of(CHANGELOG, 7L) : Map.of());
        store.close();
    }

    private List<String> keys(KeyValueBytesStoreSupplier kind) {
        KeyValueStore<String, String> store = open(kind, Decorator.NONE);
        List<String> keys = Task.drain(store.all()).stream().map(entry -> entry.key).toList();
        store.close();
        return keys;
    }

    private KeyValueStore<String, String> open(KeyValueBytesStoreSupplier kind, Decorator above) {
        var builder = Stores.keyValueStoreBuilder(kind, Serdes.String(), Serdes.String()).withLoggingDisabled();
        return Task.init(above.wrap(builder.build()), Task.context(directory, AT_LEAST_ONCE, hasChangelog));
    }
}
