package org.hashkv;

import static java.lang.foreign.ValueLayout.JAVA_BYTE;
import static org.junit.jupiter.api.Assertions.assertArrayEquals;
import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertFalse;
import static org.junit.jupiter.api.Assertions.assertInstanceOf;
import static org.junit.jupiter.api.Assertions.assertNull;
import static org.junit.jupiter.api.Assertions.assertThrows;

import java.io.IOException;
import java.lang.foreign.Arena;
import java.lang.foreign.MemorySegment;
import java.nio.file.Path;
import java.util.Arrays;
import java.util.List;
import org.junit.jupiter.api.Test;
import org.junit.jupiter.params.ParameterizedTest;
import org.junit.jupiter.params.provider.ValueSource;

/** Streams and zero-copy views. */
class LargeValueTest extends StoreFixture {
    @ParameterizedTest
    @ValueSource(ints = {1, 1000, 3_000_001})
    void aValueIsStreamedInAndOut(int length) throws IOException {
        byte[] value = noise(1, length);
        try (ValueWriter writer = db.createValue(KEY)) {
            writer.write(value[0]);
            writer.write(value, 1, length - 1);
            assertNull(db.openValue(KEY));
            writer.commit();
            assertThrows(IOException.class, () -> writer.write(0));
        }
        try (ValueReader reader = db.openValue(KEY)) {
            db.delete(KEY);
            assertEquals(length, reader.size());
            assertArrayEquals(value, reader.readAllBytes());
            assertEquals(-1, reader.read());

            reader.seek(0);
            assertEquals(length / 2, reader.skip(length / 2));
            assertEquals(Byte.toUnsignedInt(value[length / 2]), reader.read());
            assertEquals(length - length / 2 - 1, reader.available());
            assertArrayEquals(Arrays.copyOfRange(value, length / 2 + 1, length), reader.readAllBytes());
            reader.seek(Long.MAX_VALUE);
            assertEquals(-1, reader.read());
            assertEquals(0, reader.skip(1));
        }
    }

    @Test
    void aValueThatIsNotCommittedIsDiscarded() throws IOException {
        db.put(KEY, bytes("old"));
        ValueWriter writer = db.createValue(KEY);
        writer.write(noise(1, 1 << 20));
        writer.close();
        assertInstanceOf(ClosedException.class, assertThrows(IOException.class, writer::commit).getCause());
        assertEquals("old", text(db.get(KEY)));
    }

    @ParameterizedTest
    @ValueSource(ints = {0, 100, 1 << 20})
    void aViewOutlivesCompactionAndCloseButNotItsArena(int length) {
        db.put(KEY, noise(1, length));
        MemorySegment view;
        try (Arena arena = Arena.ofShared()) {
            assertNull(db.getPinned(bytes("absent"), arena));
            view = db.getPinned(KEY, arena);
            db.put(KEY, noise(2, length));
            fill(5000);
            db.clear();
            db.compact();
            db.close();
            assertArrayEquals(noise(1, length), view.toArray(JAVA_BYTE));
            // The exception type depends on the Java version.
            assertThrows(RuntimeException.class, () -> view.fill((byte) 0));
            assertArrayEquals(noise(1, length), view.toArray(JAVA_BYTE));
        }
        assertFalse(view.scope().isAlive());
        if (length > 0) {
            assertThrows(IllegalStateException.class, () -> view.get(JAVA_BYTE, 0));
        }
    }

    /** Calls take() on a value that is larger than the heap. */
    static final class TakeProgram {
        public static void main(String[] arguments) {
            try (HashKV store = HashKV.open(Path.of(arguments[0]))) {
                store.take(new byte[0]);
            }
        }
    }

    @Test
    void takeKeepsTheValueWhenTheHeapRunsOut() throws Exception {
        db.put(new byte[0], new byte[48 << 20]);
        db.close();
        Programs.assertMentions(
                Programs.failureOutput(Programs.java(List.of("-Xmx32m"), TakeProgram.class, path)), "OutOfMemoryError");
        db = HashKV.open(path);
        assertEquals(1, db.count());
    }

    @Test
    void aViewNeedsAnOpenArena() {
        db.put(KEY, KEY);
        Arena arena = Arena.ofConfined();
        arena.close();
        assertThrows(IllegalStateException.class, () -> db.getPinned(KEY, arena));
    }
}
