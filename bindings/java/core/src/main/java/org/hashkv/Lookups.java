package org.hashkv;

import static java.lang.foreign.ValueLayout.JAVA_BYTE;
import static java.lang.foreign.ValueLayout.JAVA_INT;
import static java.lang.foreign.ValueLayout.JAVA_LONG;

import java.lang.foreign.Arena;
import java.lang.foreign.MemorySegment;
import java.util.ArrayList;
import java.util.List;

/** Calls hashkv_get_many for one group of keys at a time. */
final class Lookups {
    private static final int GROUP_KEYS = 64;
    // A longer value is fetched with a separate get. Copying it takes longer than the cache miss that grouping hides.
    private static final int SLOT_BYTES = Scratch.VALUE_BYTES / GROUP_KEYS;

    private Lookups() {}

    static List<byte[]> getMany(StoreReader reader, List<byte[]> keys) {
        List<byte[]> values = new ArrayList<>(keys.size());
        for (int first = 0; first < keys.size(); first += GROUP_KEYS) {
            List<byte[]> group = keys.subList(first, Math.min(keys.size(), first + GROUP_KEYS));
            try (Scratch scratch = Scratch.borrow()) {
                MemorySegment lookups = prepare(group, scratch);
                Downcall.GET_MANY.call(reader.handle, lookups, (long) group.size());
                for (int i = 0; i < group.size(); i++) {
                    long at = i * Layouts.LOOKUP.byteSize();
                    long length = lookups.get(JAVA_LONG, at + Layouts.LOOKUP_VALUE_LEN);
                    values.add(switch (lookups.get(JAVA_INT, at + Layouts.LOOKUP_STATUS)) {
                        case Status.OK -> Bytes.toArray(scratch.valueArea.asSlice((long) i * SLOT_BYTES, length));
                        case Status.NOT_FOUND -> null;
                        default -> reader.get(group.get(i));
                    });
                }
            }
        }
        return values;
    }

    private static MemorySegment prepare(List<byte[]> group, Scratch scratch) {
        long keyBytes = 0;
        for (byte[] key : group) {
            keyBytes += key.length;
        }
        Arena arena = scratch.arena();
        MemorySegment keys = keyBytes <= Scratch.KEY_BYTES ? scratch.keyArea : arena.allocate(keyBytes);
        MemorySegment lookups = arena.allocate(Layouts.LOOKUP, group.size());
        long keyOffset = 0;
        for (int i = 0; i < group.size(); i++) {
            byte[] key = group.get(i);
            long at = i * Layouts.LOOKUP.byteSize();
            MemorySegment.copy(key, 0, keys, JAVA_BYTE, keyOffset, key.length);
            lookups.set(JAVA_LONG, at + Layouts.LOOKUP_KEY, keys.address() + keyOffset);
            lookups.set(JAVA_LONG, at + Layouts.LOOKUP_KEY_LEN, key.length);
            lookups.set(JAVA_LONG, at + Layouts.LOOKUP_BUFFER, scratch.valueArea.address() + (long) i * SLOT_BYTES);
            lookups.set(JAVA_LONG, at + Layouts.LOOKUP_CAPACITY, SLOT_BYTES);
            keyOffset += key.length;
        }
        return lookups;
    }
}
