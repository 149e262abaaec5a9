package org.hashkv;

import java.util.List;
import java.util.Optional;

/**
 * What a check of a store found.
 *
 * @param files the number of files checked
 * @param records the number of records checked
 * @param damage every damaged place
 */
public record VerifyReport(long files, long records, List<Damage> damage) {
    private record Tail(Optional<Damage> place, long bytes) {}

    /** {@return whether no damage was found} */
    public boolean isSound() {
        return damage.isEmpty();
    }

    /** {@return where the unsynced end of the log is incomplete, as after a crash} This is not damage. */
    public Optional<Damage> tornTail() {
        return tail().place();
    }

    /** {@return how many bytes the next open for writing will truncate at the {@link #tornTail()}} */
    public long tornBytes() {
        return tail().bytes();
    }

    private Tail tail() {
        return AnnexedList.annex(damage, Tail.class, new Tail(Optional.empty(), 0));
    }

    static VerifyReport read(Struct struct) {
        Tail tail = new Tail(struct.optional("torn_tail", Layouts.DAMAGE, Damage::read), struct.number("torn_bytes"));
        return new VerifyReport(
                struct.number("files"),
                struct.number("records"),
                new AnnexedList<>(struct.structs("damage", "damage_count", Layouts.DAMAGE, Damage::read), tail));
    }
}
