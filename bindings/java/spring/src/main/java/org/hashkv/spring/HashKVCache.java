package org.hashkv.spring;

import java.nio.ByteBuffer;
import java.time.Duration;
import java.util.Map;
import java.util.Objects;
import java.util.concurrent.Callable;
import java.util.concurrent.CompletableFuture;
import java.util.concurrent.CompletionException;
import java.util.concurrent.ConcurrentHashMap;
import java.util.concurrent.ExecutionException;
import java.util.function.Supplier;
import org.hashkv.HashKV;
import org.springframework.cache.Cache;

/** One cache, in one namespace. No lock is held while a loader runs. */
final class HashKVCache implements Cache {
    private final String name;
    private final HashKV namespace;
    private final Duration ttl;
    private final Values values;
    /** The loads in progress, by encoded key. A ByteBuffer compares by content, which an array does not. */
    private final Map<ByteBuffer, Load> loads = new ConcurrentHashMap<>();

    HashKVCache(String name, HashKV namespace, Duration ttl, Values values) {
        this.name = name;
        this.namespace = namespace;
        this.ttl = ttl;
        this.values = values;
    }

    @Override
    public String getName() {
        return name;
    }

    @Override
    public HashKV getNativeCache() {
        return namespace;
    }

    @Override
    public ValueWrapper get(Object key) {
        return read(Keys.encode(key));
    }

    @Override
    public <T> T get(Object key, Class<T> type) {
        ValueWrapper hit = get(key);
        Object value = hit == null ? null : hit.get();
        if (value != null && type != null && !type.isInstance(value)) {
            throw new IllegalStateException("cache \"" + name + "\" holds a " + value.getClass().getName()
                    + " for this key, not a " + type.getName());
        }
        return cast(value);
    }

    @Override
    public <T> T get(Object key, Callable<T> loader) {
        byte[] encodedKey = Keys.encode(key);
        ValueWrapper hit = read(encodedKey);
        if (hit != null) {
            return cast(hit.get());
        }
        Load load = new Load();
        Load running = loads.putIfAbsent(ByteBuffer.wrap(encodedKey), load);
        if (running != null) {
            return awaitOrCall(running, key, loader);
        }
        T value;
        try {
            // Another load may have finished between the first read and the start of this one.
            hit = read(encodedKey);
            value = hit == null ? call(key, loader) : cast(hit.get());
        } catch (Throwable failure) {
            fail(encodedKey, load, failure instanceof ValueRetrievalException ? failure.getCause() : failure);
            throw failure;
        }
        finish(encodedKey, load, value, hit == null);
        return value;
    }

    @Override
    public CompletableFuture<?> retrieve(Object key) {
        ValueWrapper hit = get(key);
        return hit == null ? null : CompletableFuture.completedFuture(hit);
    }

    @Override
    public <T> CompletableFuture<T> retrieve(Object key, Supplier<CompletableFuture<T>> loader) {
        byte[] encodedKey = Keys.encode(key);
        ValueWrapper hit = read(encodedKey);
        if (hit != null) {
            return CompletableFuture.completedFuture(cast(hit.get()));
        }
        Load load = new Load();
        Load running = loads.putIfAbsent(ByteBuffer.wrap(encodedKey), load);
        if (running != null) {
            // A loader that asks for its own key would otherwise get a future that depends on itself.
            return running.isOwnedByCurrentThread() ? loader.get() : cast(running.future());
        }
        return startLoad(encodedKey, load, loader);
    }

    @Override
    public void put(Object key, Object value) {
        byte[] encodedKey = Keys.encode(key);
        abandonLoad(ByteBuffer.wrap(encodedKey));
        try {
            namespace.put(encodedKey, values.encode(value), ttl);
        } catch (RuntimeException failure) {
            // The caller has a newer value, so the old one must not be served again.
            try {
                namespace.delete(encodedKey);
            } catch (RuntimeException deleteFailure) {
                failure.addSuppressed(deleteFailure);
            }
            throw failure;
        }
    }

    @Override
    public ValueWrapper putIfAbsent(Object key, Object value) {
        byte[] encodedKey = Keys.encode(key);
        while (true) {
            byte[] stored = namespace.get(encodedKey);
            ValueWrapper hit = values.decode(stored);
            if (hit != null) {
                return hit;
            }
            abandonLoad(ByteBuffer.wrap(encodedKey));
            // Comparing with the stored bytes also replaces an unreadable value.
            if (namespace.compareAndSwap(encodedKey, stored, values.encode(value), ttl)) {
                return null;
            }
        }
    }

    @Override
    public void evict(Object key) {
        evictIfPresent(key);
    }

    @Override
    public boolean evictIfPresent(Object key) {
        byte[] encodedKey = Keys.encode(key);
        abandonLoad(ByteBuffer.wrap(encodedKey));
        return namespace.delete(encodedKey);
    }

    @Override
    public void clear() {
        loads.keySet().forEach(this::abandonLoad);
        namespace.clear();
    }

    @Override
    public boolean invalidate() {
        boolean hadEntries = namespace.count() > 0;
        clear();
        return hadEntries;
    }

    private ValueWrapper read(byte[] encodedKey) {
        return values.decode(namespace.get(encodedKey));
    }

    private <T> CompletableFuture<T> startLoad(byte[] encodedKey, Load load, Supplier<CompletableFuture<T>> loader) {
        ValueWrapper hit;
        CompletableFuture<T> loading;
        try {
            // Another load may have finished between the first read and the start of this one.
            hit = read(encodedKey);
            loading = hit == null ? loader.get() : CompletableFuture.completedFuture(cast(hit.get()));
            Objects.requireNonNull(loading, "the loader returned null instead of a future");
        } catch (Throwable failure) {
            fail(encodedKey, load, failure);
            throw failure;
        }
        load.releaseOwner();
        CompletableFuture<T> finished = loading.whenComplete((value, failure) -> {
            if (failure == null) {
                finish(encodedKey, load, value, hit == null);
            } else {
                boolean isWrapped = failure instanceof CompletionException && failure.getCause() != null;
                fail(encodedKey, load, isWrapped ? failure.getCause() : failure);
            }
        });
        // Cancelling the future itself would skip its action, and the other callers would wait for ever.
        return finished.copy();
    }

    /** If the value cannot be stored, this throws, but the callers that waited still get the value. */
    private void finish(byte[] encodedKey, Load load, Object value, boolean needsWrite) {
        try {
            if (needsWrite) {
                byte[] stored = values.encode(value);
                load.writeUnlessStale(() -> namespace.put(encodedKey, stored, ttl));
            }
        } finally {
            loads.remove(ByteBuffer.wrap(encodedKey), load);
            load.succeed(value);
        }
    }

    private void fail(byte[] encodedKey, Load load, Throwable failure) {
        loads.remove(ByteBuffer.wrap(encodedKey), load);
        load.fail(failure);
    }

    /**
     * Keeps a load that began before a write or an eviction from storing its older value afterwards. A loader's own
     * writes come before its result, so they do not count.
     */
    private void abandonLoad(ByteBuffer encodedKey) {
        Load load = loads.get(encodedKey);
        if (load != null && !load.isOwnedByCurrentThread()) {
            load.markStale();
            loads.remove(encodedKey, load);
        }
    }

    private static <T> T awaitOrCall(Load running, Object key, Callable<T> loader) {
        try {
            return running.await() ? cast(running.value()) : call(key, loader);
        } catch (InterruptedException interruption) {
            Thread.currentThread().interrupt();
            throw new ValueRetrievalException(key, loader, interruption);
        } catch (ExecutionException failure) {
            throw new ValueRetrievalException(key, loader, failure.getCause());
        }
    }

    private static <T> T call(Object key, Callable<T> loader) {
        try {
            return loader.call();
        } catch (Exception failure) {
            if (failure instanceof InterruptedException) {
                Thread.currentThread().interrupt();
            }
            throw new ValueRetrievalException(key, loader, failure);
        }
    }

    // Spring's interface lets the caller choose the type of an untyped value.
    @SuppressWarnings("unchecked")
    private static <T> T cast(Object value) {
        return (T) value;
    }
}
