package org.hashkv;

/** Stands in for the real class, which a program may reach before {@link HashKV}. */
public final class Options {
    private Options() {}

    public static Builder builder() {
        throw HashKV.tooOld();
    }

    public static Options of(String text) {
        throw HashKV.tooOld();
    }

    public static final class Builder {
        private Builder() {}
    }
}
