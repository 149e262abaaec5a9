package org.hashkv.spring;

import java.nio.file.Path;
import java.time.Duration;
import java.util.Collection;
import java.util.Collections;
import java.util.HashMap;
import java.util.Map;
import java.util.Objects;
import java.util.Set;
import java.util.TreeSet;
import java.util.concurrent.ConcurrentHashMap;
import org.hashkv.Codec;
import org.hashkv.HashKV;
import org.hashkv.Options;
import org.springframework.cache.Cache;
import org.springframework.cache.CacheManager;

/**
 * Keeps Spring's caches in one store, with a namespace for each cache. A cache is created when it is first used. As a
 * bean, the manager is closed with its application context.
 */
public final class HashKVCacheManager implements CacheManager, AutoCloseable {
    private final Duration defaultTtl;
    private final Map<String, Duration> ttls;
    private final Codec<?> defaultCodec;
    private final Map<String, Codec<?>> codecs;
    private final HashKV store;
    private final Map<String, Cache> caches = new ConcurrentHashMap<>();

    private HashKVCacheManager(Builder builder) {
        defaultTtl = builder.defaultTtl;
        ttls = Map.copyOf(builder.ttls);
        defaultCodec = builder.defaultCodec;
        codecs = Map.copyOf(builder.codecs);
        store = HashKV.open(builder.folder, builder.options);
    }

    /**
     * {@return a builder that starts from the defaults}
     *
     * @param folder the store's folder, which is created if it is missing
     */
    public static Builder builder(Path folder) {
        return new Builder(folder);
    }

    @Override
    public Cache getCache(String name) {
        return caches.computeIfAbsent(name, this::openCache);
    }

    /** {@return the names of the caches in order, including those that an earlier run left in the store} */
    @Override
    public Collection<String> getCacheNames() {
        Set<String> names = new TreeSet<>(store.namespaces());
        names.addAll(caches.keySet());
        return Collections.unmodifiableSet(names);
    }

    /** {@return the store, for its statistics and maintenance} */
    public HashKV store() {
        return store;
    }

    /** Closes the store. Its entries stay on the disk for the next run. */
    @Override
    public void close() {
        store.close();
    }

    private Cache openCache(String name) {
        Values values = new Values(name, codecs.getOrDefault(name, defaultCodec));
        return new HashKVCache(name, store.namespace(name), ttls.getOrDefault(name, defaultTtl), values);
    }

    /** Builds a cache manager. It is not thread-safe. */
    public static final class Builder {
        private final Path folder;
        private final Map<String, Duration> ttls = new HashMap<>();
        private final Map<String, Codec<?>> codecs = new HashMap<>();
        private Options options = Options.of("");
        private Duration defaultTtl = HashKV.FOREVER;
        private Codec<?> defaultCodec = new SerializationCodec();

        private Builder(Path folder) {
            this.folder = Objects.requireNonNull(folder, "folder");
        }

        /**
         * Sets the options of the store.
         *
         * @param options without {@code max_size}, nothing is evicted
         * @return this builder
         */
        public Builder options(Options options) {
            this.options = Objects.requireNonNull(options, "options");
            return this;
        }

        /**
         * Sets the time to live for the caches that have none of their own.
         *
         * @param ttl how long an entry lives after it is written; {@link HashKV#FOREVER} by default
         * @return this builder
         */
        public Builder defaultTtl(Duration ttl) {
            defaultTtl = requirePositive(ttl);
            return this;
        }

        /**
         * Sets the time to live for one cache.
         *
         * @param cacheName the cache's name
         * @param ttl how long an entry lives after it is written, or {@link HashKV#FOREVER}
         * @return this builder
         */
        public Builder ttl(String cacheName, Duration ttl) {
            ttls.put(Objects.requireNonNull(cacheName, "cacheName"), requirePositive(ttl));
            return this;
        }

        /**
         * Chooses how values are stored in the caches that have no codec of their own.
         *
         * @param codec a {@link SerializationCodec} by default
         * @return this builder
         */
        public Builder defaultCodec(Codec<?> codec) {
            defaultCodec = Objects.requireNonNull(codec, "codec");
            return this;
        }

        /**
         * Chooses how values are stored in one cache.
         *
         * @param cacheName the cache's name
         * @param codec must accept every value of that cache except null, which it never sees
         * @return this builder
         */
        public Builder codec(String cacheName, Codec<?> codec) {
            codecs.put(Objects.requireNonNull(cacheName, "cacheName"), Objects.requireNonNull(codec, "codec"));
            return this;
        }

        /** {@return a cache manager, which has opened the store} */
        public HashKVCacheManager build() {
            return new HashKVCacheManager(this);
        }

        private static Duration requirePositive(Duration ttl) {
            if (!Objects.requireNonNull(ttl, "ttl").isPositive()) {
                throw new IllegalArgumentException(
                        "a time to live must be positive, not " + ttl + "; use HashKV.FOREVER for no expiry");
            }
            return ttl;
        }
    }
}
