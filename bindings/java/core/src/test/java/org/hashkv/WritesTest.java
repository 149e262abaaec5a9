package org.hashkv;

import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertFalse;
import static org.junit.jupiter.api.Assertions.assertNull;
import static org.junit.jupiter.api.Assertions.assertThrows;
import static org.junit.jupiter.api.Assertions.assertTrue;

import java.io.IOException;
import java.lang.foreign.MemorySegment;
import java.nio.ByteBuffer;
import java.time.Duration;
import java.time.Instant;
import java.util.List;
import java.util.Optional;
import org.junit.jupiter.api.Test;

class WritesTest extends StoreFixture {
    private static final Duration HOUR = Duration.ofHours(1);

    @Test
    void incrementKeepTtlSetsADeadlineOnlyOnANewKey() {
        assertEquals(1, db.incrementKeepTtl(KEY, 1, Duration.ofHours(1)));
        Instant deadline = db.metadata(KEY).orElseThrow().expiresAt().orElseThrow();
        assertEquals(3, db.incrementKeepTtl(KEY, 2, Duration.ofDays(1)));
        assertEquals(deadline, db.metadata(KEY).orElseThrow().expiresAt().orElseThrow());
    }

    @Test
    void conditionalWrites() {
        assertTrue(db.putIfAbsent(KEY, bytes("a")));
        assertFalse(db.putIfAbsent(KEY, bytes("b")));
        assertFalse(db.compareAndSwap(KEY, null, bytes("b")));
        assertTrue(db.compareAndSwap(KEY, bytes("a"), new byte[0]));
        assertFalse(db.compareAndSwap(KEY, null, bytes("b")), "an empty value is a value");
        assertTrue(db.compareAndSwap(KEY, new byte[0], null));
        assertTrue(db.compareAndSwap(KEY, null, bytes("c")));
        assertEquals("c", text(db.take(KEY)));
        assertNull(db.take(KEY));
    }

    @Test
    void counters() {
        assertEquals(-5, db.increment(KEY, -5));
        assertEquals("-5", text(db.get(KEY)));
        assertThrows(NotANumberException.class, () -> db.increment(KEY, Long.MIN_VALUE));
    }

    @Test
    void records() {
        long id = db.insertRecord(bytes("a"));
        assertTrue(db.updateRecord(id, bytes("b")));
        assertEquals("b", text(db.getRecord(id)));
        assertEquals("b", text(db.get(HashKV.recordKey(id))));
        assertTrue(db.deleteRecord(id));
        assertFalse(db.updateRecord(id, bytes("c")));
        assertNull(db.getRecord(id));
        assertEquals(id + 1, db.insertRecord(bytes("d")));
    }

    @Test
    void everyWriteMethodCanSetAnExpiryTime() throws IOException {
        db.put(bytes(1), KEY, HOUR);
        db.put(MemorySegment.ofArray(bytes(2)), MemorySegment.ofArray(KEY), HOUR);
        db.put(ByteBuffer.wrap(bytes(3)), ByteBuffer.wrap(KEY), HOUR);
        db.putIfAbsent(bytes(4), KEY, HOUR);
        db.compareAndSwap(bytes(5), null, KEY, HOUR);
        db.increment(bytes(6), 1, HOUR);
        db.increment(bytes(6), 1);
        db.put(bytes(7), KEY);
        db.setTtl(bytes(7), HOUR);
        db.insertRecord(KEY, HOUR);
        db.updateRecord(db.insertRecord(KEY), KEY, HOUR);
        try (Batch batch = new Batch(); ValueWriter writer = db.createValue(bytes(8), HOUR)) {
            db.write(batch.put(bytes(9), KEY, HOUR).put(MemorySegment.ofArray(bytes(10)), MemorySegment.NULL, HOUR));
            writer.commit();
        }
        assertEquals(12, db.count());
        for (Entry entry : db.scan()) {
            Metadata metadata = db.metadata(entry.key()).orElseThrow();
            assertEquals(metadata, entry.metadata());
            assertEquals(entry.value().length, metadata.size());
            Duration life = Duration.between(metadata.writtenAt(), metadata.expiresAt().orElseThrow());
            assertEquals(60, life.plusSeconds(30).toMinutes(), entry::toString);
            assertEquals(60, db.ttl(entry.key()).orElseThrow().plusSeconds(30).toMinutes());
        }
    }

    @Test
    void expiryTimesCanBeGivenAsInstants() throws IOException {
        Instant deadline = Instant.parse("2500-01-02T03:04:05.678Z");
        try (Batch batch = new Batch(); ValueWriter writer = db.createValue(bytes("streamed"), HOUR)) {
            db.write(batch.putUntil(KEY, KEY, deadline).putUntil(bytes("past"), KEY, Instant.MIN));
            assertThrows(TooLargeException.class, () -> batch.putUntil(KEY, KEY, Instant.MAX));
            writer.expireAt(deadline);
            writer.commit();
        }
        assertEquals(Optional.of(deadline), db.metadata(KEY).orElseThrow().expiresAt());
        assertEquals(Optional.of(deadline), db.metadata(bytes("streamed")).orElseThrow().expiresAt());
        assertFalse(db.contains(bytes("past")));
    }

    @Test
    void extremeTtlValues() throws InterruptedException {
        assertThrows(InvalidArgumentException.class, () -> db.put(KEY, KEY, Duration.ZERO));
        assertThrows(InvalidArgumentException.class, () -> db.put(KEY, KEY, Duration.ofMillis(-1)));
        db.put(KEY, KEY, HOUR);
        assertTrue(db.setTtl(KEY, HashKV.FOREVER));
        assertEquals(Optional.of(HashKV.FOREVER), db.ttl(KEY));
        assertEquals(Optional.empty(), db.metadata(KEY).orElseThrow().expiresAt());

        db.put(KEY, KEY, Duration.ofNanos(1));
        while (db.contains(KEY)) {
            Thread.sleep(1);
        }
        assertEquals(Optional.empty(), db.ttl(KEY));
        assertEquals(Optional.empty(), db.metadata(KEY));
        assertFalse(db.setTtl(KEY, HOUR));
    }

    @Test
    void aBatchSpansNamespacesAndCanBeUsedAgain() {
        db.put(bytes("old"), KEY);
        Batch batch = new Batch().put(KEY, bytes("here")).delete(bytes("old"));
        batch.selectNamespace("other").put(ByteBuffer.wrap(KEY), ByteBuffer.wrap(bytes("there")));
        assertEquals(3, batch.size());
        db.write(batch);
        assertEquals(List.of("key"), keys(db.scan()));
        assertEquals("there", text(db.namespace("other").get(KEY)));

        batch.clear();
        assertEquals(0, batch.size());
        batch.close();
        batch.close();
        assertThrows(ClosedException.class, () -> batch.put(KEY, KEY));
        assertThrows(ClosedException.class, () -> db.write(batch));
    }

    @Test
    void namespacesAreSeparate() {
        try (HashKV users = db.namespace("usérs")) {
            users.put(KEY, KEY);
            assertEquals("usérs", users.namespaceName());
        }
        db.put(bytes("mine"), KEY);
        db.clear();
        assertEquals(List.of(0L, 1L), List.of(db.count(), db.namespace("usérs").count()));
        assertEquals(List.of("usérs"), db.namespaces());
        assertTrue(db.dropNamespace("usérs"));
        assertFalse(db.dropNamespace("usérs"));
        assertEquals(List.of(), db.namespaces());
    }

    @Test
    void aNamespaceNameWithNulOrInvalidUnicodeIsRefused() {
        assertThrows(InvalidArgumentException.class, () -> db.namespace("a\0b"));
        assertThrows(InvalidArgumentException.class, () -> db.dropNamespace("\ud800"));
    }

    @Test
    void aNamespaceOutlivesItsCloseAndIsCreatedAgainAfterADrop() {
        HashKV first = db.namespace("other");
        first.close();
        db.dropNamespace("other");
        db.namespace("other");
        assertEquals(List.of("other"), db.namespaces());
        for (int i = 0; i < 1100; i++) {
            first.namespace("name" + i).close();
        }
        System.gc();
        first.put(KEY, KEY);
        assertTrue(db.namespace("other").contains(KEY));
    }

    @Test
    void aSnapshotDoesNotSeeLaterWrites() {
        db.namespace("other").put(KEY, bytes("before"));
        Snapshot snapshot = db.snapshot();
        db.put(KEY, bytes("after"));
        db.namespace("other").put(KEY, bytes("after"));
        Snapshot other = snapshot.namespace("other");
        assertNull(snapshot.get(KEY));
        assertEquals("before", text(other.get(KEY)));
        assertEquals(List.of("other"), snapshot.namespaces());
        snapshot.close();
        snapshot.close();
        assertThrows(ClosedException.class, () -> other.get(KEY));
    }

    @Test
    void aTransactionCommitsConflictsOrRollsBack() {
        try (Transaction winner = db.transaction(); Transaction loser = db.transaction()) {
            winner.increment(KEY, 1);
            winner.namespace("other").put(KEY, KEY);
            loser.increment(KEY, 10);
            assertNull(db.get(KEY));
            assertFalse(winner.isFinished());
            winner.commit();
            assertTrue(winner.isFinished());
            assertThrows(ConflictException.class, loser::commit);
            assertThrows(ClosedException.class, () -> winner.get(KEY));
        }
        try (Transaction abandoned = db.transaction(); Transaction undone = db.transaction()) {
            abandoned.delete(KEY);
            undone.delete(KEY);
            undone.rollback();
            assertThrows(ClosedException.class, undone::commit);
        }
        assertEquals("1", text(db.get(KEY)));
        assertTrue(db.namespace("other").contains(KEY));
    }
}
