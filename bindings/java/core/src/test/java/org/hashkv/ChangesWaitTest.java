package org.hashkv;

import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertFalse;
import static org.junit.jupiter.api.Assertions.assertInstanceOf;
import static org.junit.jupiter.api.Assertions.assertThrows;
import static org.junit.jupiter.api.Assertions.assertTrue;

import java.nio.file.Path;
import java.time.Duration;
import java.util.ArrayList;
import java.util.List;
import java.util.concurrent.Callable;
import java.util.concurrent.ExecutionException;
import java.util.concurrent.FutureTask;
import java.util.stream.IntStream;
import java.util.stream.Stream;
import org.junit.jupiter.api.AfterEach;
import org.junit.jupiter.api.BeforeEach;
import org.junit.jupiter.api.Test;
import org.junit.jupiter.params.ParameterizedTest;
import org.junit.jupiter.params.provider.ValueSource;

/** How a wait for changes ends, on platform threads and on virtual ones. */
class ChangesWaitTest extends StoreFixture {
    private static final ChangeFilter UNSYNCED = ChangeFilter.all().unsynced();

    private Changes feed;

    /** A task on a thread of its own. */
    private record Consumer<T>(Thread thread, FutureTask<T> result) {
        static <T> Consumer<T> start(boolean isVirtual, Callable<T> task) {
            FutureTask<T> result = new FutureTask<>(task);
            Thread.Builder kind = isVirtual ? Thread.ofVirtual() : Thread.ofPlatform().daemon();
            return new Consumer<>(kind.start(result), result);
        }

        /** Starts the task, and returns once it is in a wait for a commit. */
        static <T> Consumer<T> waiting(boolean isVirtual, Callable<T> task) throws InterruptedException {
            Consumer<T> consumer = start(isVirtual, task);
            while (Stream.of(consumer.thread.getStackTrace()).noneMatch(Consumer::isWait)) {
                assertFalse(consumer.result.isDone(), "the consumer did not wait");
                Thread.sleep(1);
            }
            return consumer;
        }

        Throwable failure() {
            return assertThrows(ExecutionException.class, result::get).getCause();
        }

        private static boolean isWait(StackTraceElement frame) {
            return frame.getClassName().equals(FeedWait.class.getName()) && frame.getMethodName().equals("run");
        }
    }

    @BeforeEach
    void openFeed() {
        feed = db.changes(db.bookmark(), UNSYNCED);
    }

    @AfterEach
    void closeFeed() {
        feed.close();
    }

    @ParameterizedTest
    @ValueSource(booleans = {false, true})
    void aCommitEndsTheWait(boolean isVirtual) throws Exception {
        Consumer<Commit> consumer = Consumer.waiting(isVirtual, feed::next);
        db.put(KEY, KEY);
        assertEquals(db.bookmark(), consumer.result.get().bookmark());
    }

    @ParameterizedTest
    @ValueSource(booleans = {false, true})
    void theTimeoutEndsTheWait(boolean isVirtual) throws Exception {
        try (Changes brief = db.changes(db.bookmark(), Duration.ofMillis(20))) {
            assertFalse(Consumer.start(isVirtual, brief::hasNext).result.get());
        }
    }

    @ParameterizedTest
    @ValueSource(booleans = {false, true})
    void closingTheFeedEndsTheWait(boolean isVirtual) throws Exception {
        Consumer<Commit> consumer = Consumer.waiting(isVirtual, feed::next);
        feed.close();
        assertInstanceOf(ClosedException.class, consumer.failure());
    }

    @ParameterizedTest
    @ValueSource(booleans = {false, true})
    void closingTheStoreEndsTheWait(boolean isVirtual) throws Exception {
        Consumer<Commit> consumer = Consumer.waiting(isVirtual, feed::next);
        db.close();
        assertInstanceOf(ClosedException.class, consumer.failure());
    }

    @ParameterizedTest
    @ValueSource(booleans = {false, true})
    void anInterruptEndsTheWaitAndLeavesTheFeedUsable(boolean isVirtual) throws Exception {
        Consumer<Boolean> consumer = Consumer.waiting(isVirtual, () -> {
            assertThrows(CancelledException.class, feed::hasNext);
            return Thread.currentThread().isInterrupted();
        });
        consumer.thread.interrupt();
        assertTrue(consumer.result.get());
        aCommitEndsTheWait(isVirtual);
    }

    @Test
    void anInterruptStopsAConsumerThatLags() {
        fill(2);
        assertTrue(feed.hasNext());
        Thread.currentThread().interrupt();
        assertEquals("0", firstKey(feed.next()));
        assertThrows(CancelledException.class, feed::hasNext);
        assertTrue(Thread.interrupted());
        assertEquals("1", firstKey(feed.next()));
    }

    @Test
    void anInterruptEndsTheWaitForAnotherThreadsTurn() throws Exception {
        Consumer<Commit> first = Consumer.waiting(false, feed::next);
        Consumer<Commit> second = Consumer.start(false, feed::next);
        second.thread.interrupt();
        assertInstanceOf(CancelledException.class, second.failure());
        db.put(KEY, KEY);
        assertEquals("key", firstKey(first.result.get()));
    }

    @ParameterizedTest
    @ValueSource(booleans = {false, true})
    void interruptsThatRaceWithCommitsLoseNone(boolean isVirtual) throws Exception {
        int count = 300;
        Consumer<List<String>> consumer = Consumer.waiting(isVirtual, () -> {
            List<String> keys = new ArrayList<>();
            while (keys.size() < count) {
                try {
                    keys.add(firstKey(feed.next()));
                } catch (CancelledException cancelled) {
                    assertTrue(Thread.interrupted());
                }
            }
            return keys;
        });
        for (int i = 0; i < count; i++) {
            db.put(bytes(i), KEY);
            consumer.thread.interrupt();
            Thread.sleep(Duration.ofNanos(200_000));
        }
        assertEquals(IntStream.range(0, count).mapToObj(Integer::toString).toList(), consumer.result.get());
    }

    @Test
    void waitingVirtualThreadsLeaveTheirCarriersFree() throws Exception {
        String start = db.bookmark();
        List<Consumer<Commit>> consumers = new ArrayList<>();
        for (int i = 0; i <= Runtime.getRuntime().availableProcessors(); i++) {
            consumers.add(Consumer.waiting(true, () -> {
                try (Changes own = db.changes(start, UNSYNCED)) {
                    return own.next();
                }
            }));
        }
        Threads.run(Thread.ofVirtual(), 1, _ -> db.put(KEY, KEY));
        for (Consumer<Commit> consumer : consumers) {
            assertEquals("key", firstKey(consumer.result.get()));
        }
    }

    @Test
    void aCommitOfAnotherProcessEndsTheWait() throws Exception {
        db.close();
        try (HashKV reader = HashKV.open(path, Options.of("read_only=true"));
                Changes synced = reader.changes(reader.bookmark())) {
            Consumer<Commit> consumer = Consumer.waiting(false, synced::next);
            Programs.output(Programs.java(List.of(), Writer.class, path));
            assertEquals("k", firstKey(consumer.result.get()));
        }
    }

    static final class Writer {
        public static void main(String[] arguments) {
            try (HashKV db = HashKV.open(Path.of(arguments[0]))) {
                db.put(new byte[] {'k'}, new byte[0]);
            }
        }
    }

    private static String firstKey(Commit commit) {
        return text(commit.changes().getFirst().key());
    }
}
