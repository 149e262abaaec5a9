package org.hashkv.spring;

import java.io.Serializable;
import java.nio.file.Path;
import java.time.Duration;
import java.util.concurrent.Callable;
import java.util.concurrent.CompletableFuture;
import java.util.concurrent.atomic.AtomicInteger;
import org.hashkv.Options;
import org.springframework.beans.factory.annotation.Value;
import org.springframework.boot.autoconfigure.SpringBootApplication;
import org.springframework.cache.annotation.CacheEvict;
import org.springframework.cache.annotation.Cacheable;
import org.springframework.cache.annotation.EnableCaching;
import org.springframework.context.annotation.Bean;
import org.springframework.stereotype.Service;

@SpringBootApplication
@EnableCaching
class ShopApplication {
    @Bean
    HashKVCacheManager cacheManager(@Value("${cache.folder}") String folder) {
        return HashKVCacheManager.builder(Path.of(folder))
                .options(Options.of("max_size=8MiB"))
                .defaultTtl(Duration.ofHours(1))
                .ttl("prices", Duration.ofMinutes(5))
                .build();
    }

    record Product(long id, String language) implements Serializable {}

    @Service
    static class Catalog {
        private final AtomicInteger loads = new AtomicInteger();

        public int loads() {
            return loads.get();
        }

        @Cacheable("products")
        public Product product(long id, String language) {
            loads.incrementAndGet();
            return id < 0 ? null : new Product(id, language);
        }

        @CacheEvict("products")
        public void change(long id, String language) {}

        @Cacheable("images")
        public byte[] image(int id) {
            return new byte[32 << 10];
        }

        @Cacheable(cacheNames = "prices", key = "#p0", sync = true)
        public int price(String item, Callable<Integer> source) throws Exception {
            loads.incrementAndGet();
            return source.call();
        }

        @Cacheable(cacheNames = "stock", key = "#p0", sync = true)
        public CompletableFuture<Integer> stock(String item, CompletableFuture<Integer> source) {
            loads.incrementAndGet();
            return source;
        }

        @Cacheable("reviews")
        public CompletableFuture<String> review(String item) {
            loads.incrementAndGet();
            return CompletableFuture.completedFuture(item.isEmpty() ? null : "good " + item);
        }
    }
}
