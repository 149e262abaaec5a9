package org.hashkv;

import java.util.List;

/**
 * What a check of a store found.
 *
 * @param files the number of files checked
 * @param records the number of records checked
 * @param damage every damaged place
 */
public record VerifyReport(long files, long records, List<Damage> damage) {
    /** {@return whether no damage was found} */
    public boolean isSound() {
        return damage.isEmpty();
    }

    static VerifyReport read(Struct struct) {
        return new VerifyReport(
                struct.number("files"),
                struct.number("records"),
                struct.structs("damage", "damage_count", Layouts.DAMAGE, Damage::read));
    }
}
