package org.hashkv.kafka;

import static org.apache.kafka.common.IsolationLevel.READ_COMMITTED;
import static org.hashkv.kafka.Task.CHANGELOG;
import static org.hashkv.kafka.Task.STORE;
import static org.hashkv.kafka.Task.drain;
import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertFalse;
import static org.junit.jupiter.api.Assertions.assertNull;
import static org.junit.jupiter.api.Assertions.assertThrows;
import static org.junit.jupiter.api.Assertions.assertTrue;

import java.nio.file.Files;
import java.nio.file.Path;
import java.time.Duration;
import java.util.List;
import java.util.Map;
import java.util.Random;
import java.util.TreeMap;
import java.util.function.Function;
import org.apache.kafka.common.serialization.Serdes;
import org.apache.kafka.common.utils.Bytes;
import org.apache.kafka.streams.KeyValue;
import org.apache.kafka.streams.errors.ProcessorStateException;
import org.apache.kafka.streams.kstream.Windowed;
import org.apache.kafka.streams.kstream.internals.SessionWindow;
import org.apache.kafka.streams.processor.StateStore;
import org.apache.kafka.streams.state.KeyValueIterator;
import org.apache.kafka.streams.state.ReadOnlyWindowStore;
import org.apache.kafka.streams.state.SessionStore;
import org.apache.kafka.streams.state.StoreBuilder;
import org.apache.kafka.streams.state.Stores;
import org.apache.kafka.streams.state.WindowBytesStoreSupplier;
import org.apache.kafka.streams.state.WindowStore;
import org.hashkv.HashKV;
import org.junit.jupiter.api.Test;
import org.junit.jupiter.api.io.TempDir;
import org.junit.jupiter.params.ParameterizedTest;
import org.junit.jupiter.params.provider.CsvSource;
import org.junit.jupiter.params.provider.EnumSource;

/** Compares every read of window and session stores with the built-in stores, and tests expiry and recovery. */
class SegmentedStoreTest {
    private static final Duration RETENTION = Duration.ofMinutes(2);
    private static final Duration SIZE = Duration.ofSeconds(1);
    private static final WindowBytesStoreSupplier WINDOWS = HashKVStores.windowStore(STORE, RETENTION, SIZE, false);
    private static final long HOUR = 3_600_000;
    private static final int STEPS = 1500;

    @TempDir Path directory;
    private final Random random = new Random(Seed.VALUE);
    private long now;

    @ParameterizedTest
    @CsvSource({"AT_LEAST_ONCE,false", "AT_LEAST_ONCE,true", "TRANSACTIONAL,false", "TRANSACTIONAL,true"})
    void windowsMatchTheBuiltInStore(Guarantee guarantee, boolean duplicates) {
        var ours = open(windows(HashKVStores.windowStore(STORE, RETENTION, SIZE, duplicates)), guarantee);
        var theirs = open(windows(Stores.persistentWindowStore("theirs", RETENTION, SIZE, duplicates)),
                Guarantee.AT_LEAST_ONCE);
        for (int step = 0; step < STEPS; step++, now += 500) {
            Bytes key = key();
            Bytes other = random.nextInt(4) == 0 ? null : key();
            long time = time();
            long to = random.nextInt(4) == 0 ? Long.MAX_VALUE : time();
            String value = random.nextInt(5) == 0 ? null : "v" + step;
            List.of(ours, theirs).forEach(store -> store.put(key, value, time));
            Bytes wanted = key();
            long from = time();
            Function<WindowStore<Bytes, String>, Object> read = switch (random.nextInt(7)) {
                case 0 -> store -> store.fetch(wanted, from);
                case 1 -> store -> drain(store.fetch(wanted, from, to));
                case 2 -> store -> drain(store.backwardFetch(wanted, from, to));
                case 3 -> store -> drain(store.fetchAll(from, to));
                case 4 -> store -> drain(store.backwardAll());
                // The built-in store misses keys that are a prefix of the upper bound, so query it without one.
                case 5 -> store -> store == ours ? drain(store.fetch(other, wanted, from, to))
                        : upTo(wanted, drain(store.fetch(other, null, from, to)));
                default -> store -> drain(store.backwardFetch(other, null, from, to));
            };
            assertEquals(read.apply(theirs), read.apply(ours), Seed.REPLAY + ", step " + step);
            commitSometimes(ours);
        }
        List.of(ours, theirs).forEach(StateStore::close);
    }

    @ParameterizedTest
    @EnumSource(names = {"AT_LEAST_ONCE", "TRANSACTIONAL"})
    void sessionsMatchTheBuiltInStore(Guarantee guarantee) {
        var ours = open(sessions(), guarantee);
        var theirs = open(Stores.sessionStoreBuilder(Stores.persistentSessionStore("theirs", RETENTION),
                Serdes.Bytes(), Serdes.String()), Guarantee.AT_LEAST_ONCE);
        for (int step = 0; step < STEPS; step++, now += 500) {
            long end = time();
            var session = new Windowed<>(key(), new SessionWindow(Math.max(0, end - 10_000L * random.nextInt(2)), end));
            String value = random.nextInt(5) == 0 ? null : "v" + step;
            List.of(ours, theirs).forEach(store -> store.put(session, value));
            Bytes wanted = key();
            Bytes other = key();
            long from = time();
            long to = time();
            Function<SessionStore<Bytes, String>, Object> read = switch (random.nextInt(6)) {
                case 0 -> store -> store.fetchSession(wanted, from, from);
                case 1 -> store -> drain(store.findSessions(wanted, from, to));
                case 2 -> store -> drain(store.backwardFindSessions(wanted, from, to));
                case 3 -> store -> drain(store.backwardFetch(wanted));
                case 4 -> store -> store == ours ? drain(store.findSessions(other, wanted, from, to))
                        : upTo(wanted, drain(store.findSessions(other, null, from, to)));
                default -> store -> drain(store.backwardFetch(other, null));
            };
            assertEquals(read.apply(theirs), read.apply(ours), Seed.REPLAY + ", step " + step);
            commitSometimes(ours);
        }
        List.of(ours, theirs).forEach(StateStore::close);
    }

    @ParameterizedTest
    @EnumSource
    void fetchFindsAllSessionsOfAKeyAtAnyCount(Guarantee guarantee) {
        var store = open(sessions(), guarantee);
        Bytes key = key();
        TreeMap<Long, String> expected = new TreeMap<>();
        for (int step = 0; step < 30 * Directory.MAX_ENTRIES; step++) {
            long end = random.nextInt(2 + step / 10);
            String value = random.nextInt(4) == 0 ? null : "v" + step;
            store.put(new Windowed<>(key, new SessionWindow(0, end)), value);
            expected.compute(end, (_, _) -> value);
            if (random.nextInt(20) == 0) {
                store.commit(Map.of(CHANGELOG, now++));
                store.close();
                store = open(sessions(), guarantee);
            }
            long from = random.nextInt(4);
            List<String> wanted = List.copyOf(expected.tailMap(from).values());
            assertEquals(wanted, values(store.findSessions(key, from, 0)), Seed.REPLAY);
            assertEquals(wanted.reversed(), values(store.backwardFindSessions(key, from, 0)), Seed.REPLAY);
        }
        assertTrue(expected.size() > Directory.MAX_ENTRIES, Seed.REPLAY);
        store.close();
    }

    @Test
    void aDirectoryEntryWithoutItsValueIsIgnoredUntilReplay() {
        Bytes key = key();
        var session = new Windowed<>(key, new SessionWindow(1, 2));
        var store = open(sessions(), Guarantee.AT_LEAST_ONCE);
        store.put(session, "lost");
        store.close();
        try (HashKV db = HashKV.open(directory.resolve("hashkv/" + STORE))) {
            assertTrue(db.namespace("by-key.0").delete(KeyFormat.session(key, 1, 2)));
        }
        store = open(sessions(), Guarantee.AT_LEAST_ONCE);
        assertEquals(List.of(), values(store.fetch(key)));
        store.put(session, "replayed");
        assertEquals(List.of("replayed"), values(store.fetch(key)));
        store.close();
    }

    @Test
    void aSingleKeyFetchReadsASnapshotAtItsIsolationLevel() {
        Bytes key = key();
        var first = new Windowed<>(key, new SessionWindow(1, 2));
        var store = open(sessions(), Guarantee.TRANSACTIONAL);
        store.put(first, "committed");
        store.commit(Map.of(CHANGELOG, 7L));
        var before = store.fetch(key);
        store.remove(first);
        store.put(new Windowed<>(key, new SessionWindow(1, 3)), "pending");
        assertEquals(List.of("committed"), values(before));
        assertEquals(List.of("committed"), values(store.readOnly(READ_COMMITTED).fetch(key)));
        assertEquals(List.of("pending"), values(store.fetch(key)));
        store.close();
    }

    @ParameterizedTest
    @EnumSource
    void streamTimeDropsOldSegmentsAndSurvivesARestart(Guarantee guarantee) {
        WindowBytesStoreSupplier ofJoin = HashKVStores.windowStore(STORE, RETENTION, SIZE, true);
        var store = open(windows(ofJoin), guarantee);
        for (long time = 0; time <= HOUR + 30_000; time += 1000) {
            store.put(Bytes.wrap(new byte[1]), "value", time);
        }
        store.commit(Map.of(CHANGELOG, 7L));
        store.close();
        try (HashKV db = HashKV.open(directory.resolve("hashkv/" + STORE))) {
            assertEquals(List.of("by-key.58", "by-key.59", "by-key.60",
                    "directories.58", "directories.59", "directories.60", "kafka-streams"), db.namespaces());
        }
        store = open(windows(ofJoin), guarantee);
        assertEquals(RETENTION.toSeconds(), drain(store.all()).size());
        store.close();
    }

    @Test
    void uncommittedStreamTimeDoesNotExpireCommittedWindows() {
        Bytes key = key();
        var store = open(windows(WINDOWS), Guarantee.TRANSACTIONAL);
        store.put(key, "old", 0);
        store.commit(Map.of(CHANGELOG, 7L));
        store.put(key, "new", HOUR);
        assertEquals(List.of("new"), values(store));
        assertEquals(List.of("old"), values(store.readOnly(READ_COMMITTED)));
        store.close();

        store = open(windows(WINDOWS), Guarantee.TRANSACTIONAL);
        assertEquals(List.of("old"), values(store));
        store.put(key, "new", HOUR);
        assertEquals(List.of("new"), values(store));
        assertEquals(List.of("old"), values(store.readOnly(READ_COMMITTED)));
        store.commit(Map.of(CHANGELOG, 8L));
        assertEquals(List.of("new"), values(store.readOnly(READ_COMMITTED)));
        store.close();
    }

    @Test
    void anIteratorOutlivesTheSegmentThatItReads() {
        var store = open(windows(WINDOWS), Guarantee.AT_LEAST_ONCE);
        store.put(key(), "old", 0);
        store.put(key(), "old", 60_000);
        var iterator = store.all();
        store.put(key(), "new", Long.MAX_VALUE - 1);
        assertEquals(2, drain(iterator).size());
        assertEquals(List.of("new"), values(store));
        store.close();
    }

    @Test
    void exactlyOnceDiscardsEverySegmentAfterAnUncommittedWrite() {
        commitOneWindow(WINDOWS, true);
        var store = open(windows(WINDOWS), Guarantee.EXACTLY_ONCE);
        store.put(key(), "uncommitted", 60_000);
        store.close();
        assertStartsEmpty(WINDOWS, Guarantee.EXACTLY_ONCE);
    }

    @Test
    void aStoreIsDiscardedIfRocksDbRanInTheMeantime() {
        WindowBytesStoreSupplier builtIn = Stores.persistentWindowStore(STORE, RETENTION, SIZE, false);
        commitOneWindow(WINDOWS, true);
        commitOneWindow(builtIn, true);
        assertTrue(Files.exists(directory.resolve(STORE)));
        assertStartsEmpty(WINDOWS, Guarantee.AT_LEAST_ONCE);
        assertFalse(Files.exists(directory.resolve(STORE)));
        assertStartsEmpty(builtIn, Guarantee.AT_LEAST_ONCE);
    }

    @Test
    void changingTheRetentionRebuildsTheStoreOrFailsWithoutAChangelog() {
        WindowBytesStoreSupplier longer = HashKVStores.windowStore(STORE, Duration.ofDays(1), SIZE, false);
        commitOneWindow(WINDOWS, true);
        Exception refusal = assertThrows(ProcessorStateException.class, () -> commitOneWindow(longer, false));
        assertTrue(refusal.getMessage().contains("it holds windows in segments of 60000 ms"), refusal.getMessage());
        assertStartsEmpty(longer, Guarantee.AT_LEAST_ONCE);
    }

    @Test
    void badArgumentsAreRefused() {
        assertThrows(IllegalArgumentException.class, () -> HashKVStores.windowStore(STORE, SIZE, RETENTION, false));
        assertThrows(IllegalArgumentException.class, () -> HashKVStores.windowStore("a/b", RETENTION, SIZE, false));
        assertThrows(IllegalArgumentException.class, () -> HashKVStores.sessionStore(STORE, SIZE.negated()));
        assertThrows(IllegalArgumentException.class, () -> HashKVStores.sessionStore("rocksdb", RETENTION));
    }

    private void commitOneWindow(WindowBytesStoreSupplier supplier, boolean hasChangelog) {
        var store = Task.init(windows(supplier).withLoggingDisabled().build(),
                Task.context(directory, Guarantee.AT_LEAST_ONCE, hasChangelog));
        store.put(key(), "value", 0);
        store.commit(Map.of(CHANGELOG, 7L));
        store.close();
    }

    private void assertStartsEmpty(WindowBytesStoreSupplier supplier, Guarantee guarantee) {
        var store = open(windows(supplier), guarantee);
        assertEquals(List.of(), values(store));
        assertNull(store.committedOffset(CHANGELOG));
        store.close();
    }

    private static List<String> values(ReadOnlyWindowStore<Bytes, String> store) {
        return values(store.all());
    }

    private static List<String> values(KeyValueIterator<?, String> iterator) {
        return drain(iterator).stream().map(entry -> entry.value).toList();
    }

    private static List<KeyValue<Windowed<Bytes>, String>> upTo(
            Bytes key, List<KeyValue<Windowed<Bytes>, String>> all) {
        return all.stream().filter(entry -> entry.key.key().compareTo(key) <= 0).toList();
    }

    private void commitSometimes(StateStore store) {
        if (random.nextInt(100) == 0) {
            store.commit(Map.of(CHANGELOG, now));
        }
    }

    /** Returns a random key. Keys are prefixes of each other, and their last bytes look like timestamps. */
    private Bytes key() {
        byte[] key = new byte[random.nextInt(3) + (random.nextInt(10) == 0 ? 5 : 0)];
        for (int i = 0; i < key.length; i++) {
            key[i] = new byte[] {0, 0, 'a', -1}[random.nextInt(4)];
        }
        return Bytes.wrap(key);
    }

    /** Returns a random time at or next to a segment boundary or the retention limit. */
    private long time() {
        return Math.max(0, (now / 10_000 - random.nextInt(20)) * 10_000 + random.nextInt(3) - 1);
    }

    private static StoreBuilder<WindowStore<Bytes, String>> windows(WindowBytesStoreSupplier supplier) {
        return Stores.windowStoreBuilder(supplier, Serdes.Bytes(), Serdes.String());
    }

    private static StoreBuilder<SessionStore<Bytes, String>> sessions() {
        return Stores.sessionStoreBuilder(HashKVStores.sessionStore(STORE, RETENTION), Serdes.Bytes(), Serdes.String());
    }

    private <S extends StateStore> S open(StoreBuilder<S> builder, Guarantee guarantee) {
        return Task.init(builder.withLoggingDisabled().build(), Task.context(directory, guarantee, true));
    }
}
