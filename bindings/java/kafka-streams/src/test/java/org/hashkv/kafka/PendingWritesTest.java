package org.hashkv.kafka;

import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertInstanceOf;

import java.nio.ByteBuffer;
import java.nio.file.Path;
import java.util.ArrayList;
import java.util.Iterator;
import java.util.List;
import java.util.Map;
import java.util.NavigableMap;
import java.util.Random;
import java.util.TreeMap;
import org.hashkv.Cursor;
import org.hashkv.Entry;
import org.hashkv.HashKV;
import org.hashkv.Options;
import org.junit.jupiter.api.AfterEach;
import org.junit.jupiter.api.BeforeEach;
import org.junit.jupiter.api.Test;
import org.junit.jupiter.api.io.TempDir;
import org.junit.jupiter.params.ParameterizedTest;
import org.junit.jupiter.params.provider.ValueSource;

/** Compares short scans over committed entries and buffered writes with a sorted map. */
class PendingWritesTest {
    private static final String NAMESPACE = "entries";
    private static final int KEYS = 2 * PendingWrites.MAX_COPIED_WRITES;

    private final NavigableMap<Integer, Integer> model = new TreeMap<>();
    private HashKV db;
    private PendingWrites pending;

    @BeforeEach
    void commitTheEvenKeys(@TempDir Path directory) {
        db = HashKV.open(directory, Options.of("ordered=true"));
        Namespaces committed = new Namespaces(db);
        for (int key = 0; key < KEYS; key += 2) {
            write(committed, key, -1);
        }
        pending = new PendingWrites(db, committed);
    }

    @AfterEach
    void close() {
        pending.close();
        db.close();
    }

    @Test
    void putsAndDeletesAreMergedInBothDirections() {
        Random random = new Random(Seed.VALUE);
        for (int step = 0; step < 1000; step++) {
            write(pending, random.nextInt(KEYS), random.nextBoolean() ? null : step);
            int first = random.nextInt(KEYS);
            int last = first + random.nextInt(30);
            boolean reversed = random.nextBoolean();
            assertEquals(expected(first, last, reversed), drain(scan(first, last, reversed)), Seed.REPLAY);
        }
    }

    @ParameterizedTest
    @ValueSource(booleans = {false, true})
    void tooManyWritesMoveIntoATransactionAndOpenScansDoNotChange(boolean reversed) {
        for (int key = 0; key < PendingWrites.MAX_COPIED_WRITES; key++) {
            write(pending, key, key % 3 == 0 ? null : key);
        }
        var before = expected(0, KEYS, reversed);
        Iterator<Entry> merged = assertInstanceOf(MergingIterator.class, scan(0, KEYS, reversed));

        write(pending, KEYS - 2, null);
        var after = expected(0, KEYS, reversed);
        Iterator<Entry> moved = assertInstanceOf(Cursor.class, scan(0, KEYS, reversed));

        write(pending, 1, null);
        assertEquals(before, drain(merged));
        assertEquals(after, drain(moved));
        assertEquals(expected(0, KEYS, reversed), drain(scan(0, KEYS, reversed)));
    }

    /** A null value deletes the key. */
    private void write(Entries entries, int key, Integer value) {
        entries.put(NAMESPACE, bytes(key), value == null ? null : bytes(value));
        model.compute(key, (_, _) -> value);
    }

    private Iterator<Entry> scan(int first, int last, boolean reversed) {
        return pending.scanShort(NAMESPACE, new KeyRange(bytes(first), bytes(last), reversed));
    }

    private List<Map.Entry<Integer, Integer>> expected(int first, int last, boolean reversed) {
        var entries = model.subMap(first, true, last, true).entrySet().stream().map(Map.Entry::copyOf).toList();
        return reversed ? entries.reversed() : entries;
    }

    private static List<Map.Entry<Integer, Integer>> drain(Iterator<Entry> scan) {
        List<Map.Entry<Integer, Integer>> entries = new ArrayList<>();
        scan.forEachRemaining(entry -> entries.add(Map.entry(number(entry.key()), number(entry.value()))));
        return entries;
    }

    private static byte[] bytes(int number) {
        return ByteBuffer.allocate(Integer.BYTES).putInt(number).array();
    }

    private static int number(byte[] bytes) {
        return ByteBuffer.wrap(bytes).getInt();
    }
}
