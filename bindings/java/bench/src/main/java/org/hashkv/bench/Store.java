package org.hashkv.bench;

import java.nio.file.Path;

/** A store under test. Each put is a separate commit, without fsync. */
interface Store {
    static Store open(String name, Path folder) throws Exception {
        return switch (name) {
            case "hashkv" -> new HashKVSegments(folder);
            case "hashkv-arrays" -> new HashKVArrays(folder);
            case "rocksdbjni" -> new Rocks(folder);
            case "lmdbjava" -> new Lmdb(folder);
            case "mapdb" -> new MapDb(folder);
            default -> throw new IllegalArgumentException("no store is called " + name);
        };
    }

    void put(long number) throws Exception;

    /** Copies a value out of the store, and returns the number that it begins with. */
    long get(long number) throws Exception;

    /** Stores every pair, and leaves no background work pending. */
    default void load() throws Exception {
        for (int number = 0; number < Keys.COUNT; number++) {
            put(number);
        }
    }

    void close();
}
