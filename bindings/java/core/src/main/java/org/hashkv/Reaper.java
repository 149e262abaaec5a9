package org.hashkv;

import java.lang.ref.PhantomReference;
import java.lang.ref.Reference;
import java.lang.ref.ReferenceQueue;

/**
 * Frees native objects whose owners became unreachable without being closed.
 *
 * <p>A {@code Cleaner} has two problems. Its single thread cannot keep up with many threads that leak objects, so here
 * each thread that creates an object first frees a few. Its thread would also keep this class loader alive as long as a
 * static field held a closed store, so here the thread runs only while a store is open.
 */
final class Reaper {
    private static final int FREED_PER_WATCH = 4;
    private static final ReferenceQueue<Object> UNREACHABLE = new ReferenceQueue<>();
    /** The head of a circular list that keeps the claims reachable. A hash table would never shrink. */
    private static final Claim RING = new Claim(null, null);

    // Both guarded by the class's monitor.
    private static int openStores;
    private static Thread thread;

    private Reaper() {}

    /** The cleanup action of one native object. It runs at most once. */
    static final class Claim extends PhantomReference<Object> {
        private final Runnable free;
        // Both guarded by RING's monitor. They point to this claim while it is not in the ring.
        private Claim previous = this;
        private Claim next = this;

        private Claim(Object owner, Runnable free) {
            super(owner, UNREACHABLE);
            this.free = free;
        }

        void free() {
            if (unlink()) {
                clear();
                free.run();
            }
        }

        private void link() {
            synchronized (RING) {
                previous = RING;
                next = RING.next;
                previous.next = this;
                next.previous = this;
            }
        }

        private boolean unlink() {
            synchronized (RING) {
                boolean linked = next != this;
                previous.next = next;
                next.previous = previous;
                previous = this;
                next = this;
                return linked;
            }
        }
    }

    /** Runs {@code free}, which must not refer to the owner, when the claim is freed or the owner is unreachable. */
    static Claim watch(Object owner, Runnable free) {
        Claim claim = new Claim(owner, free);
        claim.link();
        Reference.reachabilityFence(owner);
        for (int i = 0; i < FREED_PER_WATCH && UNREACHABLE.poll() instanceof Claim forgotten; i++) {
            forgotten.free();
        }
        return claim;
    }

    static synchronized void storeOpened() {
        if (openStores == 0) {
            thread = Daemons.unstarted("hashkv-reaper", Reaper::run);
            thread.start();
        }
        openStores++;
    }

    static synchronized void storeClosed() {
        if (--openStores == 0) {
            thread.interrupt();
            thread = null;
        }
    }

    private static synchronized boolean isCurrentReaper() {
        return thread == Thread.currentThread();
    }

    private static void run() {
        while (isCurrentReaper()) {
            try {
                ((Claim) UNREACHABLE.remove()).free();
            } catch (InterruptedException | OutOfMemoryError passing) {
                // Only the closing of the last store ends this thread.
            }
        }
    }
}
