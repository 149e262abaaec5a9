package org.hashkv;

import static org.junit.jupiter.api.Assertions.assertArrayEquals;
import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertThrows;
import static org.junit.jupiter.api.Assertions.assertTrue;

import java.io.IOException;
import java.util.List;
import java.util.concurrent.CompletableFuture;
import java.util.concurrent.CountDownLatch;
import java.util.concurrent.atomic.AtomicBoolean;
import org.junit.jupiter.api.RepeatedTest;
import org.junit.jupiter.api.Test;

class ThreadsTest extends StoreFixture {
    private static final int KEYS = 2000;

    @RepeatedTest(10)
    void closeRacesWithCallsInFlight() throws Exception {
        fill(KEYS);
        List<Runnable> calls = List.of(
                () -> assertArrayEquals(noise(7, 100), db.get(bytes(7))),
                () -> db.put(bytes(8), noise(8, 100)),
                () -> assertEquals(KEYS, db.scan().stream().count()),
                () -> {
                    try (Transaction transaction = db.transaction()) {
                        transaction.put(bytes(9), noise(9, 100));
                        transaction.commit();
                    }
                });
        CountDownLatch running = new CountDownLatch(calls.size());
        Threads.run(Thread.ofPlatform(), calls.size() + 2, number -> {
            if (number >= calls.size()) {
                running.await();
                db.close();
                return;
            }
            calls.get(number).run();
            running.countDown();
            assertThrows(ClosedException.class, () -> {
                while (true) {
                    calls.get(number).run();
                }
            });
        });
    }

    @Test
    void endingASnapshotOrATransactionRacesWithCallsInFlight() throws Exception {
        db.namespace("other").put(KEY, KEY);
        for (int round = 0; round < 200; round++) {
            Snapshot snapshot = db.snapshot();
            Transaction transaction = db.transaction();
            List<Runnable> calls = List.of(
                    () -> assertArrayEquals(KEY, snapshot.namespace("other").get(KEY)),
                    () -> assertArrayEquals(KEY, transaction.namespace("other").get(KEY)));
            CountDownLatch running = new CountDownLatch(calls.size());
            Threads.run(Thread.ofPlatform(), calls.size() + 2, number -> {
                if (number >= calls.size()) {
                    running.await();
                    snapshot.close();
                    transaction.rollback();
                    return;
                }
                running.countDown();
                assertThrows(ClosedException.class, () -> {
                    while (true) {
                        calls.get(number).run();
                    }
                });
            });
        }
        assertEquals(0, db.stats().snapshots());
    }

    @Test
    void closingACursorConcurrentlyNeverTruncatesTheScanSilently() throws Exception {
        fill(KEYS);
        for (int round = 0; round < 50; round++) {
            Cursor cursor = db.scan();
            CountDownLatch started = new CountDownLatch(1);
            Threads.run(Thread.ofPlatform(), 2, number -> {
                if (number == 1) {
                    started.await();
                    cursor.close();
                    return;
                }
                int seen = 0;
                try {
                    for (Entry entry : cursor) {
                        started.countDown();
                        assertArrayEquals(noise(Integer.parseInt(text(entry.key())), 100), entry.value());
                        seen++;
                    }
                    assertEquals(KEYS, seen);
                } catch (ClosedException expected) {
                    assertEquals("the cursor is closed", expected.getMessage());
                }
            });
        }
    }

    @Test
    void aThousandVirtualThreadsSleepInTransactionsAndGetTheirOwnErrors() throws Exception {
        int threads = 1000;
        CountDownLatch inside = new CountDownLatch(threads);
        Threads.run(Thread.ofVirtual(), threads, number -> {
            try (Transaction transaction = db.transaction()) {
                transaction.put(bytes(number), noise(number, 100));
                inside.countDown();
                inside.await();
                for (int round = 0; round < 5; round++) {
                    Thread.sleep(1);
                    byte[] tooLong = new byte[70_000 + number];
                    Exception failure = assertThrows(TooLargeException.class, () -> transaction.put(tooLong, KEY));
                    Programs.assertMentions(failure.getMessage().replace(",", ""), Integer.toString(tooLong.length));
                }
                transaction.commit();
            }
        });
        for (int number = 0; number < threads; number++) {
            assertArrayEquals(noise(number, 100), db.get(bytes(number)));
        }
    }

    @Test
    void interruptingAReaderDoesNotAffectAnyReads() throws Exception {
        fill(KEYS);
        CompletableFuture<Thread> victim = new CompletableFuture<>();
        AtomicBoolean done = new AtomicBoolean();
        Threads.run(Thread.ofPlatform(), 3, number -> {
            if (number == 0) {
                victim.complete(Thread.currentThread());
                try {
                    while (!Thread.currentThread().isInterrupted()) {
                        readEverything();
                    }
                    readEverything();
                    db.sync();
                    assertTrue(Thread.currentThread().isInterrupted());
                } finally {
                    done.set(true);
                }
            }
            while (!done.get()) {
                victim.get().interrupt();
                readEverything();
            }
        });
        readEverything();
    }

    private void readEverything() throws IOException {
        for (Entry entry : db.scan()) {
            try (ValueReader reader = db.openValue(entry.key())) {
                assertArrayEquals(db.get(entry.key()), reader.readAllBytes());
            }
        }
        assertEquals(KEYS, db.count());
    }
}
