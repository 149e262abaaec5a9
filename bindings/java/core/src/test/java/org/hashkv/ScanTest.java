package org.hashkv;

import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertFalse;
import static org.junit.jupiter.api.Assertions.assertThrows;
import static org.junit.jupiter.api.Assertions.assertTrue;

import java.util.List;
import java.util.NoSuchElementException;
import java.util.stream.IntStream;
import java.util.stream.Stream;
import org.junit.jupiter.api.BeforeEach;
import org.junit.jupiter.api.Test;

class ScanTest extends StoreFixture {
    @BeforeEach
    void putKeys() {
        Stream.of("b", "é", "", "ba", "a", "c").forEach(key -> db.put(bytes(key), bytes("value")));
    }

    @Test
    void orderAndBounds() {
        Scan all = Scan.all();
        assertEquals(List.of("", "a", "b", "ba", "c", "é"), keys(db.scan(all.sorted())));
        assertEquals(List.of("ba", "b"), keys(db.scan(all.prefix(bytes("b")).reverse())));
        assertEquals(List.of("a", "b", "ba"), keys(db.scan(all.from(bytes("a")).before(bytes("c")))));
        assertEquals(List.of("b", "ba", "c"), keys(db.scan(all.after(bytes("a")).through(bytes("c")))));
        assertEquals(List.of("a"), keys(db.scan(all.after(KEY).through(KEY).from(bytes("a")).before(bytes("b")))));
        assertEquals(List.of(""), keys(db.scan(all.through(new byte[0]))));
    }

    @Test
    void aRangeCanBeCountedAndDeleted() {
        Scan range = Scan.all().after(bytes("a")).through(bytes("c"));
        try (Snapshot before = db.snapshot(); Transaction transaction = db.transaction()) {
            assertEquals(2, transaction.deleteRange(Scan.all().prefix(bytes("b"))));
            assertEquals(1, transaction.count(range));
            assertEquals(3, db.deleteRange(range));
            assertEquals(0, db.count(range));
            assertEquals(3, before.count(range));
        }
        assertEquals(List.of("", "a", "é"), keys(db.scan(Scan.all().sorted())));
    }

    @Test
    void aTuplePrefixMatchesWholeElements() {
        List<Tuple> matching = List.of(Tuple.of("ann"), Tuple.of("ann", null), Tuple.of("ann", 7), Tuple.of("ann", 10));
        matching.forEach(key -> db.put(key.pack(), KEY));
        Stream.of("an", "ann\0", "anna").forEach(name -> db.put(Tuple.of(name, 1).pack(), KEY));
        Cursor cursor = db.scan(Scan.all().tuplePrefix(Tuple.of("ann")));
        assertEquals(matching, cursor.stream().map(entry -> Tuple.unpack(entry.key())).toList());
    }

    @Test
    void aScanFetchesInSeveralStepsAndFailsOnceItsStoreIsClosed() {
        db.clear();
        fill(3 * Cursor.MAX_FETCH);
        List<String> expected = IntStream.range(0, 3 * Cursor.MAX_FETCH).mapToObj(String::valueOf).sorted().toList();
        assertEquals(expected, keys(db.scan(Scan.all().sorted())));
        Cursor cursor = db.scan();
        cursor.next();
        db.close();
        assertThrows(ClosedException.class, cursor::next);
    }

    @Test
    void keysOnlyLeavesTheValuesEmpty() {
        try (Cursor cursor = db.scan(Scan.all().keysOnly())) {
            Entry entry = cursor.next();
            assertEquals(0, entry.value().length);
            assertEquals(5, entry.metadata().size());
        }
    }

    @Test
    void entriesCompareByContent() {
        assertEquals(db.scan(Scan.all().sorted()).stream().toList(), db.scan(Scan.all().sorted()).stream().toList());
    }

    @Test
    void aFinishedCursorStaysFinished() {
        Cursor cursor = db.scan();
        assertEquals(6, cursor.stream().count());
        cursor.close();
        assertFalse(cursor.hasNext());
        assertThrows(NoSuchElementException.class, cursor::next);
    }

    @Test
    void closingTheStreamClosesTheCursor() {
        Cursor cursor = db.scan();
        try (Stream<Entry> entries = cursor.stream()) {
            assertTrue(entries.findFirst().isPresent());
        }
        assertThrows(ClosedException.class, cursor::hasNext);
        assertEquals(0, db.stats().snapshots());
    }
}
