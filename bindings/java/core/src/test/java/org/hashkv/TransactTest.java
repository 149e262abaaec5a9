package org.hashkv;

import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertFalse;
import static org.junit.jupiter.api.Assertions.assertSame;
import static org.junit.jupiter.api.Assertions.assertThrows;
import static org.junit.jupiter.api.Assertions.assertTrue;

import java.util.concurrent.atomic.AtomicInteger;
import org.junit.jupiter.api.Test;

class TransactTest extends StoreFixture {
    private final AtomicInteger runs = new AtomicInteger();

    @Test
    void onlyAChangeInsideTheCountedRangeCausesARetry() {
        long seen = db.transact(transaction -> {
            long count = transaction.count(Scan.all().prefix(bytes("ann:")));
            db.put(bytes(runs.incrementAndGet() == 1 ? "ann:1" : "bob:1"), bytes(""));
            transaction.increment(KEY, 1);
            return count;
        });
        assertEquals(1, seen);
        assertEquals(2, runs.get());
        assertEquals("1", text(db.get(KEY)));
        assertEquals(1, db.stats().totals().conflicts());
    }

    @Test
    void itGivesUpAfter100AttemptsAndKeepsTheInterruptFlag() {
        Thread.currentThread().interrupt();
        assertThrows(ConflictException.class, () -> db.transact(transaction -> {
            db.increment(KEY, 1);
            return transaction.increment(KEY, 1000);
        }));
        assertTrue(Thread.interrupted());
        assertEquals("100", text(db.get(KEY)));
    }

    @Test
    void anExceptionRollsBackWithoutARetry() {
        RuntimeException failure = new ConflictException("from another store");
        assertSame(failure, assertThrows(ConflictException.class, () -> db.transact(transaction -> {
            transaction.put(KEY, bytes(runs.incrementAndGet()));
            throw failure;
        })));
        assertEquals(1, runs.get());
        assertFalse(db.contains(KEY));
        assertEquals(0, db.stats().snapshots());
    }

    @Test
    void theFunctionMayRollBackItself() {
        assertEquals("declined", db.transact(transaction -> {
            transaction.put(KEY, KEY);
            transaction.rollback();
            return "declined";
        }));
        assertFalse(db.contains(KEY));
    }
}
