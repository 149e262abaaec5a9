package org.hashkv;

import static java.lang.foreign.ValueLayout.ADDRESS;
import static java.lang.foreign.ValueLayout.JAVA_BYTE;
import static java.lang.foreign.ValueLayout.JAVA_LONG;

import java.lang.foreign.Arena;
import java.lang.foreign.MemorySegment;
import java.nio.file.Path;

/** A hashkv_secret for one call. Close it before its arena, which would free the memory without zeroing it. */
final class NativeSecret implements AutoCloseable {
    private final Arena arena;
    private MemorySegment struct = MemorySegment.NULL;
    private MemorySegment copy = MemorySegment.NULL;

    private NativeSecret(Arena arena) {
        this.arena = arena;
    }

    /** A null secret becomes a null pointer, which means no key. */
    static NativeSecret of(Secret secret, Arena arena) {
        NativeSecret result = new NativeSecret(arena);
        if (secret != null) {
            result.struct = arena.allocate(Layouts.SECRET);
            secret.copyTo(result);
        }
        return result;
    }

    MemorySegment pointer() {
        return struct;
    }

    void setKey(byte[] key) {
        setPointer("key", copyTerminated(key));
        struct.set(JAVA_LONG, Layouts.offset(Layouts.SECRET, "key_len"), key.length);
    }

    void setPassphrase(byte[] utf8) {
        setPointer("passphrase", copyTerminated(utf8));
    }

    void setKeyFile(Path file) {
        setPointer("key_file", Text.write(file, arena));
    }

    @Override
    public void close() {
        copy.fill((byte) 0);
    }

    private MemorySegment copyTerminated(byte[] bytes) {
        // An arena's memory starts as zeros, so the extra byte ends a C string.
        copy = arena.allocate(bytes.length + 1L);
        MemorySegment.copy(bytes, 0, copy, JAVA_BYTE, 0, bytes.length);
        return copy;
    }

    private void setPointer(String field, MemorySegment pointer) {
        struct.set(ADDRESS, Layouts.offset(Layouts.SECRET, field), pointer);
    }
}
