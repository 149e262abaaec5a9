package org.hashkv;

import static java.lang.foreign.ValueLayout.JAVA_BYTE;
import static org.junit.jupiter.api.Assertions.assertArrayEquals;
import static org.junit.jupiter.api.Assertions.assertEquals;

import java.lang.foreign.Arena;
import java.lang.foreign.MemorySegment;
import java.lang.ref.Reference;
import java.nio.ByteBuffer;
import java.nio.file.Path;
import java.util.List;
import java.util.concurrent.atomic.AtomicInteger;
import org.junit.jupiter.api.Test;

/** The garbage collector frees unreachable handles that were never closed, and nothing that is in use. */
class GarbageCollectionTest extends StoreFixture {
    @Test
    void temporaryBuffersSurviveConstantCollection() throws Exception {
        int keys = 64;
        int length = 60_000;
        AtomicInteger collections = new AtomicInteger();
        Threads.run(Thread.ofPlatform(), 2, number -> {
            while (number == 1 && collections.incrementAndGet() < 60) {
                System.gc();
                Thread.sleep(5);
            }
            for (int i = 0; number == 0 && collections.get() < 60; i++) {
                byte[] key = bytes(i % keys);
                byte[] value = noise(i, length);
                switch (i % 3) {
                    case 0 -> db.put(direct(key), direct(value));
                    case 1 -> db.put(automatic(key), automatic(value));
                    default -> db.put(key.clone(), value.clone());
                }
                assertArrayEquals(value, db.get(key));
            }
        });
        assertEquals(List.of(), HashKV.verify(path).damage());
    }

    @Test
    void anUnreachableStoreIsClosed() throws InterruptedException {
        Path forgotten = folder.resolve("forgotten");
        HashKV.open(forgotten).put(KEY, KEY);
        try (HashKV again = openAfterGarbageCollection(forgotten)) {
            assertArrayEquals(KEY, again.get(KEY));
        }
    }

    @Test
    void unreachableChildHandlesAreReleased() throws InterruptedException {
        fill(10);
        Object[] children = {db.snapshot(), db.transaction(), db.scan()};
        assertEquals(children.length, db.stats().snapshots());
        Reference.reachabilityFence(children);
        children = null;
        while (db.stats().snapshots() > 0) {
            collect();
        }
    }

    @Test
    void aStoreStaysOpenWhileAChildHandleIsReachable() throws InterruptedException {
        useChildHandlesOfUnclosedStores();
        for (String name : List.of("one", "two", "three")) {
            openAfterGarbageCollection(folder.resolve(name)).close();
        }
    }

    private void useChildHandlesOfUnclosedStores() throws InterruptedException {
        HashKV namespace = HashKV.open(folder.resolve("one")).namespace("child");
        Snapshot snapshot = HashKV.open(folder.resolve("two")).snapshot().namespace("child");
        Cursor cursor = HashKV.open(folder.resolve("three")).scan();
        for (int i = 0; i < 5; i++) {
            collect();
        }
        assertEquals(List.of(0L, 0L, 0L), List.of(namespace.count(), snapshot.count(), cursor.stream().count()));
    }

    private static HashKV openAfterGarbageCollection(Path store) throws InterruptedException {
        while (true) {
            try {
                return HashKV.open(store);
            } catch (LockedException notYet) {
                collect();
            }
        }
    }

    private static ByteBuffer direct(byte[] bytes) {
        return ByteBuffer.allocateDirect(bytes.length).put(bytes).flip();
    }

    private static MemorySegment automatic(byte[] bytes) {
        return Arena.ofAuto().allocateFrom(JAVA_BYTE, bytes);
    }

    private static void collect() throws InterruptedException {
        System.gc();
        Thread.sleep(20);
    }
}
