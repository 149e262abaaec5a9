package org.hashkv;

import static java.lang.foreign.ValueLayout.JAVA_LONG;

import java.lang.foreign.MemorySegment;
import java.time.Duration;
import java.time.Instant;
import java.util.Optional;

/** Converts between java.time and the unsigned milliseconds of hashkv.h. */
final class Times {
    static final long FOREVER_MS = -1;

    private static final long NANOS_PER_MS = 1_000_000;

    private Times() {}

    /** Converts a TTL to milliseconds. It rounds up, so that a very short TTL does not become zero. */
    static long ttlMs(Duration ttl) {
        if (!ttl.isPositive()) {
            throw new InvalidArgumentException("a time to live must be positive, not " + ttl);
        }
        return roundUpToMs(ttl);
    }

    static long timeoutMs(Duration timeout) {
        if (timeout.isNegative()) {
            throw new InvalidArgumentException("a timeout must be zero or positive, not " + timeout);
        }
        return roundUpToMs(timeout);
    }

    private static long roundUpToMs(Duration duration) {
        if (duration.getSeconds() >= Long.MAX_VALUE / 1000) {
            return FOREVER_MS;
        }
        return duration.getSeconds() * 1000 + Math.ceilDiv(duration.getNano(), NANOS_PER_MS);
    }

    /**
     * Converts a deadline to milliseconds, saturating. A time before 1970 stays in the past, and the engine refuses a
     * time too far ahead.
     */
    static long deadlineMs(Instant deadline) {
        if (deadline.getEpochSecond() >= Long.MAX_VALUE / 1000) {
            return Long.MAX_VALUE;
        }
        return deadline.getEpochSecond() < 1 ? 1 : deadline.toEpochMilli();
    }

    static Duration ttl(long ttlMs) {
        return ttlMs < 0 ? HashKV.FOREVER : Duration.ofMillis(ttlMs);
    }

    /** Reads the hashkv_key_metadata at an offset of a struct. */
    static Metadata metadata(MemorySegment struct, long offset) {
        long expiresAtMs = struct.get(JAVA_LONG, offset + Layouts.METADATA_EXPIRES_AT);
        return new Metadata(
                struct.get(JAVA_LONG, offset + Layouts.METADATA_SIZE),
                Instant.ofEpochMilli(struct.get(JAVA_LONG, offset + Layouts.METADATA_WRITTEN_AT)),
                expiresAtMs < 0 ? Optional.empty() : Optional.of(Instant.ofEpochMilli(expiresAtMs)));
    }
}
