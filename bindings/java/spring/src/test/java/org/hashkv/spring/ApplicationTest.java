package org.hashkv.spring;

import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertNotNull;
import static org.junit.jupiter.api.Assertions.assertNull;
import static org.junit.jupiter.api.Assertions.assertSame;
import static org.junit.jupiter.api.Assertions.assertThrows;
import static org.junit.jupiter.api.Assertions.assertTrue;

import java.io.IOException;
import java.nio.file.Files;
import java.nio.file.Path;
import java.time.Duration;
import java.util.ArrayList;
import java.util.List;
import java.util.concurrent.CompletableFuture;
import java.util.concurrent.ExecutionException;
import java.util.stream.Stream;
import org.hashkv.HashKV;
import org.hashkv.Metadata;
import org.hashkv.spring.ShopApplication.Catalog;
import org.hashkv.spring.ShopApplication.Product;
import org.junit.jupiter.api.AfterEach;
import org.junit.jupiter.api.BeforeEach;
import org.junit.jupiter.api.Test;
import org.junit.jupiter.api.io.TempDir;
import org.springframework.boot.SpringApplication;
import org.springframework.context.ConfigurableApplicationContext;

/** The annotations, in a Spring Boot application. */
class ApplicationTest {
    @TempDir
    Path folder;

    private ConfigurableApplicationContext context;
    private HashKVCacheManager manager;
    private Catalog catalog;

    @BeforeEach
    void start() {
        context = SpringApplication.run(ShopApplication.class,
                "--cache.folder=" + folder, "--spring.main.banner-mode=off", "--spring.main.log-startup-info=false");
        manager = context.getBean(HashKVCacheManager.class);
        catalog = context.getBean(Catalog.class);
    }

    @AfterEach
    void stop() {
        context.close();
    }

    @Test
    void valuesNullsAndEvictionsSurviveARestart() {
        catalog.product(1, "en");
        catalog.product(1, "fr");
        catalog.product(-1, "en");
        catalog.change(1, "fr");
        assertEquals(3, catalog.loads());

        stop();
        assertTrue(manager.store().isClosed());
        start();

        assertEquals(List.of("products"), List.copyOf(manager.getCacheNames()));
        assertEquals(new Product(1, "en"), catalog.product(1, "en"));
        assertNull(catalog.product(-1, "en"));
        assertEquals(0, catalog.loads());
        assertEquals(new Product(1, "fr"), catalog.product(1, "fr"));
        assertEquals(1, catalog.loads());
    }

    @Test
    void eachCacheHasItsTtlAndAnExpiredEntryIsLoadedAgain() throws Exception {
        catalog.image(1);
        catalog.price("tea", () -> 3);
        assertEquals(60, lifetimeMinutes("images", 1));
        assertEquals(5, lifetimeMinutes("prices", "tea"));

        HashKV prices = manager.store().namespace("prices");
        prices.setTtl(Keys.encode("tea"), Duration.ofMillis(1));
        while (prices.contains(Keys.encode("tea"))) {
            Thread.sleep(1);
        }
        assertEquals(4, catalog.price("tea", () -> 4));
    }

    @Test
    void theFolderStaysWithinMaxSize() throws IOException {
        for (int id = 0; id < 800; id++) {
            catalog.image(id);
        }
        assertNull(manager.getCache("images").get(0));
        assertNotNull(manager.getCache("images").get(799));

        stop();
        try (Stream<Path> files = Files.walk(folder)) {
            long bytes = files.filter(Files::isRegularFile).mapToLong(file -> file.toFile().length()).sum();
            assertTrue(bytes <= 1.1 * (8 << 20), bytes + " bytes");
        }
    }

    @Test
    void syncLoadsOnceAndDoesNotBlockOtherKeys() throws Exception {
        CompletableFuture<Integer> source = new CompletableFuture<>();
        List<Caller<Integer>> callers = new ArrayList<>();
        for (int count = 0; count < 32; count++) {
            callers.add(Caller.start(() -> catalog.price("tea", source::get)));
        }
        assertEquals(9, catalog.price("coffee", () -> 9));
        source.complete(3);

        for (Caller<Integer> caller : callers) {
            assertEquals(3, caller.result());
        }
        assertEquals(2, catalog.loads());
    }

    @Test
    void syncLoadsEachKeyOnceWhenThreadsRace() throws Exception {
        CompletableFuture<Void> gate = new CompletableFuture<>();
        List<Caller<Integer>> callers = new ArrayList<>();
        for (int count = 0; count < 16; count++) {
            callers.add(Caller.start(() -> {
                gate.get();
                int total = 0;
                for (int item = 0; item < 300; item++) {
                    int price = item;
                    total += catalog.price("item " + item, () -> price);
                }
                return total;
            }));
        }
        gate.complete(null);

        for (Caller<Integer> caller : callers) {
            assertEquals(299 * 300 / 2, caller.result());
        }
        assertEquals(300, catalog.loads());
    }

    @Test
    void everyCallerGetsTheLoadersExceptionAndTheNextCallLoadsAgain() throws Exception {
        IOException failure = new IOException("the supplier is down");
        CompletableFuture<Void> gate = new CompletableFuture<>();
        Caller<Integer> first = Caller.start(() -> catalog.price("tea", () -> {
            gate.get();
            throw failure;
        }));
        Caller<Integer> second = Caller.start(() -> catalog.price("tea", () -> 1));
        gate.complete(null);

        assertSame(failure, assertThrows(ExecutionException.class, first::result).getCause());
        assertSame(failure, assertThrows(ExecutionException.class, second::result).getCause());
        assertEquals(3, catalog.price("tea", () -> 3));
    }

    @Test
    void methodsThatReturnFuturesAreCached() throws Exception {
        CompletableFuture<Integer> source = new CompletableFuture<>();
        CompletableFuture<Integer> first = catalog.stock("tea", source);
        CompletableFuture<Integer> second = catalog.stock("tea", new CompletableFuture<>());
        source.complete(7);
        assertEquals(7, first.get());
        assertEquals(7, second.get());

        for (int round = 0; round < 2; round++) {
            assertEquals(7, catalog.stock("tea", new CompletableFuture<>()).get());
            assertEquals("good tea", catalog.review("tea").get());
            assertNull(catalog.review("").get());
        }
        assertEquals(3, catalog.loads());
    }

    private long lifetimeMinutes(String cacheName, Object key) {
        Metadata metadata = manager.store().namespace(cacheName).metadata(Keys.encode(key)).orElseThrow();
        Duration lifetime = Duration.between(metadata.writtenAt(), metadata.expiresAt().orElseThrow());
        return Math.round(lifetime.toSeconds() / 60.0);
    }
}
