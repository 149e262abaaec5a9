package org.hashkv.spring;

import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertFalse;
import static org.junit.jupiter.api.Assertions.assertInstanceOf;
import static org.junit.jupiter.api.Assertions.assertNull;
import static org.junit.jupiter.api.Assertions.assertSame;
import static org.junit.jupiter.api.Assertions.assertThrows;
import static org.junit.jupiter.api.Assertions.assertTrue;

import java.io.ObjectInputFilter;
import java.nio.file.Path;
import java.time.Duration;
import java.util.List;
import java.util.UUID;
import java.util.concurrent.CompletableFuture;
import java.util.concurrent.ExecutionException;
import java.util.function.Consumer;
import org.hashkv.Codec;
import org.hashkv.Options;
import org.hashkv.TooLargeException;
import org.hashkv.spring.ShopApplication.Product;
import org.junit.jupiter.api.AfterEach;
import org.junit.jupiter.api.BeforeEach;
import org.junit.jupiter.api.Test;
import org.junit.jupiter.api.io.TempDir;
import org.springframework.cache.Cache;

/** The calls of Spring's Cache interface. */
class CacheTest {
    @TempDir
    Path folder;

    private HashKVCacheManager manager;
    private Cache cache;

    @BeforeEach
    void open() {
        manager = HashKVCacheManager.builder(folder).options(Options.of("max_size=4MiB")).build();
        cache = manager.getCache("things");
    }

    @AfterEach
    void close() {
        manager.close();
    }

    @Test
    void putIfAbsentEvictAndInvalidateReportWhatWasThere() {
        manager.getCache("other").put("a", "kept");
        assertNull(cache.putIfAbsent("a", null));
        assertNull(cache.putIfAbsent("a", 1).get());
        assertTrue(cache.evictIfPresent("a"));
        assertFalse(cache.evictIfPresent("a"));

        cache.put("a", 1);
        assertThrows(IllegalStateException.class, () -> cache.get("a", String.class));
        assertTrue(cache.invalidate());
        assertFalse(cache.invalidate());
        assertNull(cache.get("a"));
        assertEquals("kept", manager.getCache("other").get("a", String.class));
    }

    @Test
    void managersThatShareAFolderShareEntriesButNotLoads(@TempDir Path folder) throws Exception {
        HashKVCacheManager.Builder builder = HashKVCacheManager.builder(folder).options(Options.of("shared=true"));
        try (HashKVCacheManager first = builder.build(); HashKVCacheManager second = builder.build()) {
            Cache here = first.getCache("things");
            Cache there = second.getCache("things");
            CompletableFuture<Integer> source = new CompletableFuture<>();
            Caller<Integer> slow = Caller.start(() -> here.get("a", () -> source.get()));
            assertEquals(2, there.get("a", () -> 2));
            source.complete(1);
            assertEquals(1, slow.result());
            assertEquals(1, there.putIfAbsent("a", 3).get());
            there.clear();
            assertNull(here.get("a"));
        }
    }

    @Test
    void aTtlMustBePositive() {
        assertThrows(IllegalArgumentException.class, () -> HashKVCacheManager.builder(folder).ttl("a", Duration.ZERO));
    }

    @Test
    void aPutThatFailsRemovesTheOldValue() {
        cache.put("a", 1);
        Exception failure = assertThrows(IllegalArgumentException.class, () -> cache.put("a", new Object()));
        assertTrue(failure.getMessage().contains("make it Serializable"), failure.getMessage());
        assertNull(cache.get("a"));

        cache.put("a", 1);
        assertThrows(TooLargeException.class, () -> cache.put("a", new byte[5 << 20]));
        assertNull(cache.get("a"));
    }

    @Test
    void anUnreadableValueIsAMissAndIsReplaced() {
        for (byte[] stored : new byte[][] {{}, {9}, {1, 2, 3}}) {
            manager.store().namespace("things").put(Keys.encode("a"), stored);
            manager.store().namespace("things").put(Keys.encode("b"), stored);
            assertNull(cache.get("a"));
            assertEquals(1, cache.get("a", () -> 1));
            assertNull(cache.putIfAbsent("b", 2));
            assertEquals(List.of(1, 2), List.of(cache.get("a").get(), cache.get("b").get()));
        }
    }

    @Test
    void codecsAndFiltersApply(@TempDir Path folder) {
        ObjectInputFilter filter = ObjectInputFilter.Config.createFilter("com.example.**;java.lang.*;!*");
        HashKVCacheManager.Builder builder = HashKVCacheManager.builder(folder)
                .defaultCodec(new SerializationCodec().withFilter(filter))
                .codec("pages", Codec.TEXT);
        try (HashKVCacheManager filtered = builder.build()) {
            filtered.getCache("pages").put(1, "");
            assertEquals("", filtered.getCache("pages").get(1).get());
            assertEquals(1, filtered.store().namespace("pages").get(Keys.encode(1)).length);

            Cache things = filtered.getCache("things");
            things.put("allowed", 1);
            things.put("refused", UUID.randomUUID());
            assertEquals(1, things.get("allowed").get());
            assertNull(things.get("refused"));
        }
    }

    @Test
    void theCodecUsesTheClassLoaderThatItWasGiven() {
        SerializationCodec codec = new SerializationCodec();
        byte[] bytes = codec.encode(new Product(1, "en"));
        assertEquals(new Product(1, "en"), codec.decode(bytes));
        SerializationCodec other = codec.withClassLoader(ClassLoader.getPlatformClassLoader());
        Exception failure = assertThrows(IllegalArgumentException.class, () -> other.decode(bytes));
        assertInstanceOf(ClassNotFoundException.class, failure.getCause());
    }

    @Test
    void aLoaderMayUseTheCacheEvenForItsOwnKey() throws Exception {
        assertEquals(12_586_269_025L, fibonacci(50));
        assertEquals(2, cache.get("a", () -> {
            cache.clear();
            return cache.get("a", () -> 1) + 1;
        }));
        assertEquals(2, cache.get("a").get());
        CompletableFuture<Integer> one = CompletableFuture.completedFuture(1);
        assertEquals(1, cache.retrieve("b", () -> cache.retrieve("b", () -> one)).get());
    }

    @Test
    void loadersThatNeedEachOthersKeysDoNotDeadlock() throws Exception {
        Cache other = manager.getCache("other");
        CompletableFuture<Integer> gate = new CompletableFuture<>();
        Caller<Integer> first = Caller.start(() -> cache.get("a", () -> gate.get() + other.get("b", () -> 10)));
        Caller<Integer> second = Caller.start(() -> other.get("b", () -> 100 + cache.get("a", () -> 1000)));
        gate.complete(1);
        assertEquals(11, first.result());
        assertEquals(111, second.result());
    }

    @Test
    void aLoadDoesNotUndoAWriteOrEvictionThatOvertookIt() throws Exception {
        assertNull(afterOvertakenLoad(cache::evict));
        assertNull(afterOvertakenLoad(_ -> cache.clear()));
        assertEquals("new", afterOvertakenLoad(key -> cache.put(key, "new")));
        assertEquals("new", afterOvertakenLoad(key -> cache.putIfAbsent(key, "new")));
    }

    @Test
    void aCallerThatGivesUpLeavesTheLoadRunning() throws Exception {
        CompletableFuture<Integer> source = new CompletableFuture<>();
        cache.retrieve("a", () -> source).cancel(true);
        cache.retrieve("a", () -> source).cancel(true);
        Caller<Integer> interrupted = Caller.start(() -> cache.get("a", () -> 2));
        Caller<Integer> patient = Caller.start(() -> cache.get("a", () -> 3));
        interrupted.thread().interrupt();
        Throwable failure = assertThrows(ExecutionException.class, interrupted::result).getCause();
        assertInstanceOf(InterruptedException.class, failure.getCause());

        source.complete(1);
        assertEquals(1, patient.result());
        assertEquals(1, cache.get("a").get());
    }

    @Test
    void aFailedFutureIsNotCached() {
        RuntimeException failure = new IllegalStateException("down");
        CompletableFuture<Integer> source = new CompletableFuture<>();
        List<CompletableFuture<Integer>> callers =
                List.of(cache.retrieve("a", () -> source), cache.retrieve("a", CompletableFuture::new));
        source.completeExceptionally(failure);
        callers.forEach(caller -> assertSame(failure, assertThrows(ExecutionException.class, caller::get).getCause()));
        assertNull(cache.retrieve("a"));
        assertThrows(NullPointerException.class, () -> cache.retrieve("a", () -> null));
        assertEquals(1, cache.get("a", () -> 1));
    }

    private long fibonacci(int index) {
        return cache.get(index, () -> index < 2 ? index : fibonacci(index - 1) + fibonacci(index - 2));
    }

    private String afterOvertakenLoad(Consumer<Object> write) throws Exception {
        Object key = UUID.randomUUID();
        CompletableFuture<String> source = new CompletableFuture<>();
        Caller<String> caller = Caller.start(() -> cache.get(key, () -> source.get()));
        write.accept(key);
        source.complete("old");
        assertEquals("old", caller.result());
        return cache.get(key, String.class);
    }
}
