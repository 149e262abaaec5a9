package org.hashkv;

import java.lang.foreign.Arena;
import java.lang.foreign.MemorySegment;
import java.lang.ref.Reference;
import java.util.List;

/**
 * Owns hashkv_db handles. {@code close()} only shuts one down, which is safe against calls in flight; a Cleaner frees
 * it once it is unreachable, which it is not during a downcall. So a call needs no lock and no counter.
 */
final class Handles {
    private Handles() {}

    /** Takes charge of a handle. Its parent, if any, is not freed before it, since that would end both. */
    @SuppressWarnings("restricted")
    static MemorySegment adopt(MemorySegment pointer, MemorySegment parent) {
        return pointer.reinterpret(Arena.ofAuto(), handle -> {
            if ((Integer) Downcall.CLOSE.invoke(handle) != Status.OK) {
                ErrorHandler.take(); // Nobody is left to tell.
            }
            Reference.reachabilityFence(parent);
        });
    }

    /** Begins a snapshot or a transaction. */
    static MemorySegment begin(Downcall function, MemorySegment parent) {
        try (Scratch scratch = Scratch.borrow()) {
            function.call(parent, scratch.out);
            return adopt(scratch.outPointer(), parent);
        }
    }

    static MemorySegment namespace(MemorySegment parent, String name) {
        try (Scratch scratch = Scratch.borrow()) {
            Downcall.NAMESPACE.call(parent, Text.write(name, scratch.arena()), scratch.out);
            return adopt(scratch.outPointer(), parent);
        }
    }

    static List<String> namespaces(MemorySegment handle) {
        try (Scratch scratch = Scratch.borrow()) {
            Downcall.NAMESPACES.call(handle, scratch.out);
            return Struct.take(scratch.outPointer(), Layouts.NAME_LIST, list -> list.texts("names", "count"));
        }
    }
}
