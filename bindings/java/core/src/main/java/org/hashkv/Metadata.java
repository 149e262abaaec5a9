package org.hashkv;

import java.time.Instant;
import java.util.Optional;

/**
 * The size and timestamps of a value. Times are precise to a millisecond.
 *
 * @param size the value's length in bytes
 * @param writtenAt when it was written
 * @param expiresAt when it expires, or empty if it never does
 */
public record Metadata(long size, Instant writtenAt, Optional<Instant> expiresAt) {}
