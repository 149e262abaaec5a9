package org.hashkv;

/**
 * One damaged place in a store.
 *
 * @param file the file's name
 * @param offset where in the file
 * @param problem what is wrong, in words
 */
public record Damage(String file, long offset, String problem) {
    static Damage read(Struct struct) {
        return new Damage(struct.text("file"), struct.number("offset"), struct.text("problem"));
    }
}
