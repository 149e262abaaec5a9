package org.hashkv.kafka;

import static org.apache.kafka.common.IsolationLevel.READ_COMMITTED;
import static org.apache.kafka.common.IsolationLevel.READ_UNCOMMITTED;
import static org.apache.kafka.streams.KeyValue.pair;
import static org.junit.jupiter.api.Assertions.assertArrayEquals;
import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertFalse;
import static org.junit.jupiter.api.Assertions.assertThrows;
import static org.junit.jupiter.api.Assertions.assertTrue;

import java.nio.file.Path;
import java.util.List;
import java.util.NoSuchElementException;
import java.util.concurrent.CompletableFuture;
import java.util.concurrent.TimeUnit;
import org.apache.kafka.common.IsolationLevel;
import org.apache.kafka.common.utils.Bytes;
import org.apache.kafka.streams.errors.InvalidStateStoreException;
import org.apache.kafka.streams.errors.ProcessorStateException;
import org.apache.kafka.streams.query.FailureReason;
import org.apache.kafka.streams.query.KeyQuery;
import org.apache.kafka.streams.query.Position;
import org.apache.kafka.streams.query.PositionBound;
import org.apache.kafka.streams.query.QueryConfig;
import org.apache.kafka.streams.query.QueryResult;
import org.apache.kafka.streams.query.RangeQuery;
import org.apache.kafka.streams.state.KeyValueIterator;
import org.junit.jupiter.api.Test;
import org.junit.jupiter.api.io.TempDir;
import org.junit.jupiter.params.ParameterizedTest;
import org.junit.jupiter.params.provider.EnumSource;
import org.junit.jupiter.params.provider.ValueSource;

/** Interactive queries, iterators and limits. */
class QueryTest {
    @TempDir Path directory;

    @Test
    void readCommittedSeesNeitherPendingWritesNorTheirPosition() {
        try (Task task = new Task(directory, Guarantee.TRANSACTIONAL)) {
            var committed = task.store.readOnly(READ_COMMITTED);
            task.process(1, "a", "old");
            task.commit(0);
            assertEquals(0, task.store.approximateNumUncommittedBytes());
            task.process(2, "a", "new");
            task.process(2, "b", "new");
            assertTrue(task.store.approximateNumUncommittedBytes() > 0);

            assertEquals(List.of(pair("a", "old")), Task.drain(committed.all()));
            assertEquals("old", query(task, 1, READ_COMMITTED).getResult());
            assertEquals(FailureReason.NOT_UP_TO_BOUND, query(task, 2, READ_COMMITTED).getFailureReason());
            assertEquals("new", query(task, 2, READ_UNCOMMITTED).getResult());

            task.commit(2);
            assertEquals("new", committed.get("a"));
            assertEquals(position(2), query(task, 2, READ_COMMITTED).getPosition());
        }
    }

    @ParameterizedTest
    @EnumSource
    void anIteratorIsASnapshotThatOutlivesCommits(Guarantee guarantee) {
        try (Task task = new Task(directory, guarantee)) {
            task.process(0, "a", "1");
            task.commit(0);
            task.store.putAll(List.of(pair("b", "2"), pair("c", "3"), pair("d", "4")));
            KeyValueIterator<String, String> iterator = task.store
                    .query(RangeQuery.<String, String>withUpperBound("c").withDescendingKeys(),
                            PositionBound.unbounded(), new QueryConfig(false))
                    .getResult();
            task.process(1, "b", null);
            task.commit(4);
            assertEquals("c", iterator.peekNextKey());
            assertEquals(List.of(pair("c", "3"), pair("b", "2"), pair("a", "1")), Task.drain(iterator));
        }
    }

    @ParameterizedTest
    @EnumSource
    void anIteratorThrowsAfterItsStoreIsClosed(Guarantee guarantee) {
        Task task = new Task(directory, guarantee);
        task.store.putAll(List.of(pair("a", "1"), pair("b", "2")));
        try (var started = task.store.all();
                var untouched = task.store.all();
                var finished = task.store.range("x", "y")) {
            assertTrue(started.hasNext());
            assertFalse(finished.hasNext());
            assertThrows(NoSuchElementException.class, finished::next);
            task.close();
            assertThrows(InvalidStateStoreException.class, started::next);
            assertThrows(InvalidStateStoreException.class, untouched::hasNext);
        }
        assertThrows(InvalidStateStoreException.class, () -> task.store.get("a"));
        assertThrows(InvalidStateStoreException.class, () -> task.store.put("a", "1"));
        task.close();
    }

    @ParameterizedTest
    @EnumSource
    void queriesFromAnotherThreadAgreeWithTheirPosition(Guarantee guarantee) throws Exception {
        try (Task task = new Task(directory, guarantee)) {
            task.process(0, "a", "0");
            task.commit(0);
            CompletableFuture<Void> queries = CompletableFuture.runAsync(() -> {
                for (int i = 0; i < 2_000; i++) {
                    QueryResult<String> result = query(task, 0, i % 2 == 0 ? READ_COMMITTED : READ_UNCOMMITTED);
                    assertEquals(position(Long.parseLong(result.getResult())), result.getPosition());
                    assertEquals(1, task.contents().size());
                }
            });
            for (int offset = 1; offset < 200_000 && !queries.isDone(); offset++) {
                task.process(offset, "a", Integer.toString(offset));
                if (offset % 3 == 0) {
                    task.commit(offset);
                }
            }
            queries.get(2, TimeUnit.MINUTES);
        }
    }

    @ParameterizedTest
    @EnumSource
    void theStoreDoesNotShareArraysWithTheCaller(Guarantee guarantee) {
        var store = Task.init(
                HashKVStores.keyValueStore(Task.STORE).get(), Task.context(directory, guarantee, false));
        byte[] reused = {1};
        store.put(Bytes.wrap(reused), reused);
        reused[0] = 2;
        store.get(Bytes.wrap(new byte[] {1}))[0] = 3;
        assertArrayEquals(new byte[] {1}, store.get(Bytes.wrap(new byte[] {1})));
        store.close();
    }

    @ParameterizedTest
    @EnumSource
    void anOversizedKeyIsRefusedAndTheStoreStaysUsable(Guarantee guarantee) {
        try (Task task = new Task(directory, guarantee)) {
            var refusal = assertThrows(ProcessorStateException.class, () -> task.store.put("k".repeat(65_536), ""));
            assertTrue(refusal.getMessage().matches(".*65,?535.*"), refusal.getMessage());
            task.process(0, "", "");
            task.commit(0);
            assertEquals(List.of("="), task.contents());
        }
    }

    @ParameterizedTest
    @ValueSource(strings = {"", ".", "..", "a/b", "/a"})
    void aStoreNameMustBeAValidDirectoryName(String name) {
        assertThrows(IllegalArgumentException.class, () -> HashKVStores.keyValueStore(name));
    }

    private static QueryResult<String> query(Task task, long bound, IsolationLevel level) {
        return task.store.query(
                KeyQuery.withKey("a"), PositionBound.at(position(bound)), new QueryConfig(false, level));
    }

    private static Position position(long offset) {
        return Position.emptyPosition().withComponent("input", 0, offset);
    }
}
