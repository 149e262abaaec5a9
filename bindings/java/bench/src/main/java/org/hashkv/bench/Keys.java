package org.hashkv.bench;

import java.nio.ByteBuffer;
import java.nio.ByteOrder;
import java.util.Random;

/**
 * The workload. Pair n has a 16-byte key (a hash of n, followed by n) and a 100-byte value that begins with n.
 * Pairs are computed, since fetching them from a table would cost cache misses of its own.
 */
final class Keys {
    static final int COUNT = 2_000_000;
    static final int KEY_BYTES = 16;
    static final int VALUE_BYTES = 100;

    private static final long SCRAMBLE = 0x9E3779B97F4A7C15L;

    private long state = 1;

    /** A uniformly random pair number, by xorshift. */
    long next() {
        state ^= state << 13;
        state ^= state >>> 7;
        state ^= state << 17;
        return ((state >>> 32) * COUNT) >>> 32;
    }

    /** Buffers for one pair, to be filled again for each call. */
    record Pair(ByteBuffer key, ByteBuffer value) {
        Pair {
            byte[] noise = new byte[VALUE_BYTES];
            new Random(1).nextBytes(noise);
            key.order(ByteOrder.nativeOrder());
            value.order(ByteOrder.nativeOrder()).put(0, noise);
        }

        static Pair direct() {
            return new Pair(ByteBuffer.allocateDirect(KEY_BYTES), ByteBuffer.allocateDirect(VALUE_BYTES));
        }

        static Pair onHeap() {
            return new Pair(ByteBuffer.allocate(KEY_BYTES), ByteBuffer.allocate(VALUE_BYTES));
        }

        ByteBuffer key(long number) {
            return key.clear().putLong(0, number * SCRAMBLE).putLong(Long.BYTES, number);
        }

        ByteBuffer value(long number) {
            return value.clear().putLong(0, number);
        }
    }

    static long numberOf(byte[] value) {
        return ByteBuffer.wrap(value).order(ByteOrder.nativeOrder()).getLong(0);
    }
}
