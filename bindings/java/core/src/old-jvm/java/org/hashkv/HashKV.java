package org.hashkv;

import java.nio.file.Path;

/** Stands in for the real class on a JVM without java.lang.foreign, so that a first program learns what is wrong. */
public abstract class HashKV implements AutoCloseable {
    private HashKV() {}

    public static HashKV open(Path path) {
        throw tooOld();
    }

    public static HashKV open(Path path, Options options) {
        throw tooOld();
    }

    public abstract byte[] get(byte[] key);

    public abstract void put(byte[] key, byte[] value);

    public abstract boolean delete(byte[] key);

    @Override
    public abstract void close();

    static UnsupportedClassVersionError tooOld() {
        return new UnsupportedClassVersionError("hashkv needs Java 22 or later, but this is Java "
                + Runtime.version().feature() + " in " + System.getProperty("java.home"));
    }
}
