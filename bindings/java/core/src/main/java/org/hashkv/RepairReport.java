package org.hashkv;

import java.util.List;

/**
 * What a repair saved and what it could not.
 *
 * @param keys the number of keys in the new store
 * @param lostBytes the bytes that could not be read
 * @param damage every damaged place
 * @param suspectKeys the keys that may have an older value
 */
public record RepairReport(long keys, long lostBytes, List<Damage> damage, List<SuspectKey> suspectKeys) {
    static RepairReport read(Struct struct) {
        return new RepairReport(
                struct.number("keys"),
                struct.number("lost_bytes"),
                struct.structs("damage", "damage_count", Layouts.DAMAGE, Damage::read),
                struct.structs("suspect_keys", "suspect_key_count", Layouts.SUSPECT_KEY, SuspectKey::read));
    }
}
