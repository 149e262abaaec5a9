package org.hashkv;

import java.io.IOException;
import java.lang.foreign.MemorySegment;
import java.lang.ref.Reference;
import java.util.concurrent.locks.ReentrantLock;

/** A native batch, cursor, reader or writer: used by one thread at a time, and freed once. */
final class Resource {
    private final String noun;
    /** Null if the object is borrowed. */
    private final Reaper.Claim claim;
    private final ReentrantLock lock = new ReentrantLock();
    // Guarded by lock. Null once freed.
    private MemorySegment pointer;
    // Guarded by lock. Keeps what the object came from, if anything, open for as long as the object is.
    private Object parent;

    Resource(String noun, MemorySegment pointer, Handle parent) {
        this(noun, pointer, parent, true);
    }

    private Resource(String noun, MemorySegment pointer, Object parent, boolean isOwned) {
        this.noun = noun;
        this.pointer = pointer;
        this.parent = parent;
        claim = isOwned ? Reaper.watch(this, () -> Downcall.FREE.invoke(pointer)) : null;
    }

    /** Wraps an object that is valid while {@code owner} is reachable. Closing the result does not free it. */
    static Resource borrowed(String noun, MemorySegment pointer, Object owner) {
        return new Resource(noun, pointer, owner, false);
    }

    /** Takes the lock, which also guards the owner's fields, until {@link #unlock()}. */
    void lock() {
        lock.lock();
    }

    void unlock() {
        lock.unlock();
        Reference.reachabilityFence(this);
    }

    /** The object's address, which is valid while the lock is held. */
    MemorySegment pointer() {
        if (pointer == null) {
            throw new ClosedException("the " + noun + " is closed");
        }
        return pointer;
    }

    /** Runs an action on the object under the lock. */
    <T> T use(Action<T> action) {
        lock();
        try {
            return action.apply(pointer());
        } finally {
            unlock();
        }
    }

    /** Does {@link #use}, and fails in the way that the callers of a stream expect. */
    <T> T useForStream(Action<T> action) throws IOException {
        try {
            return use(action);
        } catch (HashKVException failure) {
            throw new IOException(failure.getMessage(), failure);
        }
    }

    void close() {
        lock();
        try {
            pointer = null;
            parent = null;
            if (claim != null) {
                claim.free();
            }
        } finally {
            unlock();
        }
    }

    interface Action<T> {
        T apply(MemorySegment pointer);
    }
}
