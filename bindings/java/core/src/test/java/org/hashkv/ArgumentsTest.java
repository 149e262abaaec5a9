package org.hashkv;

import static java.lang.foreign.ValueLayout.JAVA_BYTE;
import static org.junit.jupiter.api.Assertions.assertArrayEquals;
import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertFalse;
import static org.junit.jupiter.api.Assertions.assertNull;
import static org.junit.jupiter.api.Assertions.assertThrows;
import static org.junit.jupiter.api.Assertions.assertTrue;

import java.lang.foreign.Arena;
import java.lang.foreign.MemorySegment;
import java.nio.ByteBuffer;
import java.nio.ReadOnlyBufferException;
import java.util.ArrayList;
import java.util.List;
import java.util.function.Function;
import java.util.stream.IntStream;
import org.junit.jupiter.api.Test;
import org.junit.jupiter.params.ParameterizedTest;
import org.junit.jupiter.params.provider.MethodSource;

/** Tests array, buffer and segment arguments at the lengths where the binding switches its copy strategy. */
class ArgumentsTest extends StoreFixture {
    static IntStream lengths() {
        return IntStream.of(0, 1, Scratch.KEY_BYTES, Scratch.KEY_BYTES + 1, Scratch.VALUE_BYTES,
                Scratch.VALUE_BYTES + 1, 65_535, 1 << 20);
    }

    @ParameterizedTest
    @MethodSource("lengths")
    void arrays(int length) {
        byte[] key = noise(1, Math.min(length, 65_535));
        assertNull(db.get(key));
        db.put(key, noise(2, length));
        assertTrue(db.contains(key));
        assertArrayEquals(noise(2, length), db.get(key));
        assertTrue(db.delete(key));
        assertFalse(db.delete(key));
        assertFalse(db.contains(key));
    }

    @ParameterizedTest
    @MethodSource("lengths")
    void segments(int length) {
        try (Arena arena = Arena.ofConfined()) {
            List<Function<byte[], MemorySegment>> kinds =
                    List.of(MemorySegment::ofArray, bytes -> arena.allocateFrom(JAVA_BYTE, bytes));
            for (var keyKind : kinds) {
                for (var valueKind : kinds) {
                    MemorySegment key = keyKind.apply(noise(1, Math.min(length, 65_535))).asReadOnly();
                    MemorySegment destination = valueKind.apply(new byte[length]);
                    assertEquals(-1, db.getInto(key, destination));
                    db.put(key, valueKind.apply(noise(2, length)).asReadOnly());
                    assertTrue(db.contains(key));

                    assertEquals(length, db.getInto(key, destination.asSlice(0, Math.max(0, length - 1))));
                    assertArrayEquals(new byte[length], destination.toArray(JAVA_BYTE));
                    assertEquals(length, db.getInto(key, destination));
                    assertArrayEquals(noise(2, length), destination.toArray(JAVA_BYTE));
                    assertTrue(db.delete(key));
                }
            }
        }
    }

    @Test
    void onlyTheRemainingBytesOfABufferAreUsed() {
        for (Function<Integer, ByteBuffer> allocate :
                List.<Function<Integer, ByteBuffer>>of(ByteBuffer::allocate, ByteBuffer::allocateDirect)) {
            ByteBuffer key = allocate.apply(7).put(bytes("..key..")).position(2).limit(5).asReadOnlyBuffer();
            ByteBuffer value = allocate.apply(6).put(bytes(".value")).position(1);
            db.put(key, value);
            assertEquals(List.of(2, 1), List.of(key.position(), value.position()));
            assertEquals("value", text(db.get(KEY)));

            ByteBuffer destination = allocate.apply(9).position(1);
            assertEquals(5, db.getInto(key, destination));
            assertEquals(value, destination.slice(1, 5));
            assertEquals(5, db.getInto(key, destination));
            assertEquals(6, destination.position(), "the second value did not fit");

            assertTrue(db.contains(key));
            assertTrue(db.delete(key));
            assertEquals(-1, db.getInto(key, destination));
        }
    }

    @Test
    void theOutputBufferMayOverlapTheKey() {
        db.put(KEY, bytes("a longer value"));
        try (Arena arena = Arena.ofConfined()) {
            MemorySegment memory = arena.allocate(15).copyFrom(MemorySegment.ofArray(KEY));
            assertEquals(14, db.getInto(memory.asSlice(0, KEY.length), memory));
            assertEquals("a longer value", memory.getString(0));
        }
    }

    @Test
    void freedReadOnlyAndNullBuffersAreRefused() {
        db.put(KEY, KEY);
        MemorySegment key = MemorySegment.ofArray(KEY);
        MemorySegment freed;
        try (Arena arena = Arena.ofConfined()) {
            freed = arena.allocate(8);
            assertThrows(IllegalArgumentException.class, () -> db.getInto(key, freed.asReadOnly()));
        }
        assertThrows(IllegalStateException.class, () -> db.getInto(key, freed));
        assertThrows(IllegalStateException.class, () -> db.put(freed, freed));
        ByteBuffer readOnly = ByteBuffer.allocateDirect(8).asReadOnlyBuffer();
        assertThrows(ReadOnlyBufferException.class, () -> db.getInto(ByteBuffer.wrap(KEY), readOnly));
        assertThrows(NullPointerException.class, () -> db.put(KEY, null));
        assertArrayEquals(KEY, db.get(KEY));
    }

    @Test
    void anOversizedKeyIsRefused() {
        String message = assertThrows(TooLargeException.class, () -> db.put(new byte[65_536], KEY)).getMessage();
        Programs.assertMentions(message.replace(",", ""), "65535");
    }

    @Test
    void getManyKeepsOrderAcrossGroupsAndSizes() {
        List<byte[]> keys = new ArrayList<>();
        List<byte[]> values = new ArrayList<>();
        for (int i = 0; i < 300; i++) {
            keys.add(bytes("k".repeat(i / 4) + i));
            values.add(i % 3 == 2 ? null : noise(i, i * 4));
            if (values.getLast() != null) {
                db.put(keys.getLast(), values.getLast());
            }
        }
        assertArrayEquals(values.toArray(), db.getMany(keys).toArray());
        assertEquals(List.of(), db.getMany(List.of()));
    }

    @Test
    void callsSucceedWhenTheScratchPoolIsExhausted() {
        List<Scratch> held = IntStream.range(0, 200).mapToObj(_ -> Scratch.borrow()).toList();
        try {
            assertEquals(held.size(), held.stream().map(scratch -> scratch.out.address()).distinct().count());
            db.put(KEY, noise(1, 40_000));
            assertArrayEquals(noise(1, 40_000), db.get(KEY));
        } finally {
            held.forEach(Scratch::close);
        }
    }
}
