package org.hashkv;

import java.time.Duration;
import java.time.Instant;
import java.util.Optional;

/**
 * The activity of all the processes that use a store.
 *
 * @param hits the number of reads that found their key, in a store with a maximum size
 * @param misses the number of reads that did not find their key, in a store with a maximum size
 * @param evictions the number of keys removed to stay within the maximum size
 * @param conflicts the number of commits that failed with a conflict
 * @param backpressure how long writers have waited for compaction, expiry or eviction to catch up
 * @param unsyncedAge the age of the oldest commit that a power cut could lose, or zero if all are synced
 * @param backgroundError the last failure of background work in any writer
 * @param backgroundErrorAt when that failure happened
 */
public record Totals(
        long hits,
        long misses,
        long evictions,
        long conflicts,
        Duration backpressure,
        Duration unsyncedAge,
        Optional<String> backgroundError,
        Optional<Instant> backgroundErrorAt) {
    static final Totals NONE = new Totals(0, 0, 0, 0, Duration.ZERO, Duration.ZERO, Optional.empty(), Optional.empty());

    static Totals read(Struct struct) {
        long errorAtMs = struct.number("background_error_at_ms");
        return new Totals(
                struct.number("hits"),
                struct.number("misses"),
                struct.number("evictions"),
                struct.number("conflicts"),
                Duration.ofNanos(struct.number("backpressure_ns")),
                Duration.ofMillis(struct.number("unsynced_age_ms")),
                Optional.ofNullable(struct.text("background_error")),
                errorAtMs == 0 ? Optional.empty() : Optional.of(Instant.ofEpochMilli(errorAtMs)));
    }
}
