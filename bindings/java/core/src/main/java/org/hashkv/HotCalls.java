package org.hashkv;

import java.lang.foreign.MemorySegment;
import java.lang.invoke.MethodHandle;
import java.lang.ref.Reference;

/**
 * The calls that are made once per key. Their method handles are constants, so the JIT compiler inlines them and
 * nothing is boxed.
 *
 * <p>The reachability fences keep a direct buffer's memory alive while the engine uses it. A downcall keeps a segment's
 * arena open, but a buffer has no arena and is freed as soon as it is unreachable.
 */
final class HotCalls {
    private static final MethodHandle GET_INTO = Library.get().link(Downcall.GET_INTO);
    private static final MethodHandle CONTAINS = Library.get().link(Downcall.CONTAINS);
    private static final MethodHandle PUT = Library.get().link(Downcall.PUT_WITH_TTL);
    private static final MethodHandle DELETE = Library.get().link(Downcall.DELETE);
    private static final MethodHandle BATCH_PUT = Library.get().link(Downcall.BATCH_PUT_WITH_TTL);
    private static final MethodHandle CURSOR_NEXT_MANY = Library.get().link(Downcall.CURSOR_NEXT_MANY);
    private static final MethodHandle FEED_NEXT = Library.get().link(Downcall.FEED_NEXT);

    private HotCalls() {}

    /** Returns the value's length, also when it exceeds {@code capacity}, or -1 if the key is absent. */
    static long getInto(
            Handle db, MemorySegment key, long keyLength, MemorySegment buffer, long capacity, Scratch scratch) {
        MemorySegment pointer = db.enter();
        try {
            int status = (int) GET_INTO.invokeExact(pointer, key, keyLength, buffer, capacity, scratch.out);
            return Status.check(status) ? scratch.outLong() : -1;
        } catch (Throwable thrown) {
            throw Downcall.unchecked(thrown);
        } finally {
            db.exit();
            Reference.reachabilityFence(key);
            Reference.reachabilityFence(buffer);
        }
    }

    static boolean contains(Handle db, MemorySegment key, long keyLength) {
        MemorySegment pointer = db.enter();
        try {
            return Status.check((int) CONTAINS.invokeExact(pointer, key, keyLength));
        } catch (Throwable thrown) {
            throw Downcall.unchecked(thrown);
        } finally {
            db.exit();
            Reference.reachabilityFence(key);
        }
    }

    static boolean delete(Handle db, MemorySegment key, long keyLength) {
        MemorySegment pointer = db.enter();
        try {
            return Status.check((int) DELETE.invokeExact(pointer, key, keyLength));
        } catch (Throwable thrown) {
            throw Downcall.unchecked(thrown);
        } finally {
            db.exit();
            Reference.reachabilityFence(key);
        }
    }

    static void put(Handle db, MemorySegment key, long keyLength, MemorySegment value, long length, long ttlMs) {
        MemorySegment pointer = db.enter();
        try {
            Status.check((int) PUT.invokeExact(pointer, key, keyLength, value, length, ttlMs));
        } catch (Throwable thrown) {
            throw Downcall.unchecked(thrown);
        } finally {
            db.exit();
            Reference.reachabilityFence(key);
            Reference.reachabilityFence(value);
        }
    }

    /** Returns the number of entries that were fetched, which is 0 only at the end of the scan. */
    static long cursorNextMany(MemorySegment cursor, MemorySegment entries, long capacity, Scratch scratch) {
        try {
            int status = (int) CURSOR_NEXT_MANY.invokeExact(cursor, entries, capacity, scratch.out);
            return Status.check(status) ? scratch.outLong() : 0;
        } catch (Throwable thrown) {
            throw Downcall.unchecked(thrown);
        }
    }

    /** Returns false if there was no commit within the timeout. */
    static boolean feedNext(MemorySegment feed, long timeoutMs, MemorySegment commit) {
        try {
            return Status.check((int) FEED_NEXT.invokeExact(feed, timeoutMs, commit));
        } catch (Throwable thrown) {
            throw Downcall.unchecked(thrown);
        }
    }

    static void batchPut(
            MemorySegment batch, MemorySegment key, long keyLength, MemorySegment value, long length, long ttlMs) {
        try {
            Status.check((int) BATCH_PUT.invokeExact(batch, key, keyLength, value, length, ttlMs));
        } catch (Throwable thrown) {
            throw Downcall.unchecked(thrown);
        } finally {
            Reference.reachabilityFence(key);
            Reference.reachabilityFence(value);
        }
    }
}
