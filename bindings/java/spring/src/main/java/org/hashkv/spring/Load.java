package org.hashkv.spring;

import java.util.HashMap;
import java.util.Map;
import java.util.concurrent.CompletableFuture;
import java.util.concurrent.CompletionException;
import java.util.concurrent.ExecutionException;

/** One run of a loader. Other callers that want the same key wait for its result. */
final class Load {
    /**
     * The load that each blocked thread waits for, guarded by itself. It spans all caches, because a loader may use
     * any of them.
     */
    private static final Map<Thread, Load> WAITING = new HashMap<>();

    private final CompletableFuture<Object> result = new CompletableFuture<>();
    /** The thread that is inside the loader, or null once the loader has returned. */
    private volatile Thread owner = Thread.currentThread();
    /** Whether the key was written or evicted after the load began. Guarded by this. */
    private boolean isStale;

    boolean isOwnedByCurrentThread() {
        return owner == Thread.currentThread();
    }

    /** Called when an asynchronous loader has returned its future, and its thread goes on to other work. */
    void releaseOwner() {
        owner = null;
    }

    /** Once this returns, the load has either written its value already or never will. */
    synchronized void markStale() {
        isStale = true;
    }

    synchronized void writeUnlessStale(Runnable write) {
        if (!isStale) {
            write.run();
        }
    }

    void succeed(Object value) {
        releaseOwner();
        result.complete(value);
    }

    void fail(Throwable failure) {
        releaseOwner();
        // A future unwraps one CompletionException, and treats a bare CancellationException as its own cancellation.
        result.completeExceptionally(new CompletionException(failure));
    }

    /** Returns a copy, so that a caller who cancels it does not cancel the other callers. */
    CompletableFuture<Object> future() {
        return result.copy();
    }

    /**
     * Waits for the result. If the loader is itself waiting for this thread, directly or through other loads, waiting
     * would deadlock, and this returns false at once.
     */
    boolean await() throws InterruptedException, ExecutionException {
        synchronized (WAITING) {
            for (Load load = this; load != null; load = WAITING.get(load.owner)) {
                if (load.isOwnedByCurrentThread()) {
                    return false;
                }
            }
            WAITING.put(Thread.currentThread(), this);
        }
        try {
            result.get();
            return true;
        } finally {
            synchronized (WAITING) {
                WAITING.remove(Thread.currentThread());
            }
        }
    }

    /** Returns the value, after {@link #await()} has returned true. */
    Object value() {
        return result.resultNow();
    }
}
