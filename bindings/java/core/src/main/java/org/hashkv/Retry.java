package org.hashkv;

import java.util.concurrent.ThreadLocalRandom;
import java.util.concurrent.locks.LockSupport;
import java.util.function.Function;

/** Runs a transaction again after a conflict, with random exponential backoff. */
final class Retry {
    private static final int ATTEMPTS = 100;
    private static final long FIRST_BACKOFF_NS = 100_000;
    private static final long MAX_BACKOFF_NS = 50_000_000;

    private Retry() {}

    static <T> T onConflict(HashKV db, Function<? super Transaction, ? extends T> work) {
        long backoffNs = FIRST_BACKOFF_NS;
        for (int attempt = 1; ; attempt++) {
            try (Transaction transaction = db.transaction()) {
                T result = work.apply(transaction);
                try {
                    if (!transaction.isFinished()) {
                        transaction.commit();
                    }
                    return result;
                } catch (ConflictException conflict) {
                    if (attempt == ATTEMPTS) {
                        throw conflict;
                    }
                }
            }
            // Sleep for a random part of the backoff, so that the same transactions do not meet again.
            sleep(ThreadLocalRandom.current().nextLong(backoffNs));
            backoffNs = Math.min(backoffNs * 2, MAX_BACKOFF_NS);
        }
    }

    /** An interrupted thread does not park, so this clears the interrupt flag and then restores it. */
    private static void sleep(long durationNs) {
        boolean wasInterrupted = Thread.interrupted();
        LockSupport.parkNanos(durationNs);
        if (wasInterrupted) {
            Thread.currentThread().interrupt();
        }
    }
}
