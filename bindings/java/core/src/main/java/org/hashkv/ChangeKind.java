package org.hashkv;

/** What a {@link Change} did. */
public enum ChangeKind {
    /** A key got a value, or a new expiry time. */
    PUT,
    /** A key was deleted, was evicted, or was removed after it had expired. */
    DELETE,
    /** All keys of a namespace were removed. */
    CLEAR,
    /** A namespace was removed, with all its keys. */
    DROP;

    /** Converts a HASHKV_CHANGE_ code. */
    static ChangeKind of(int code) {
        return switch (code) {
            case 1 -> PUT;
            case 2 -> DELETE;
            case 3 -> CLEAR;
            case 4 -> DROP;
            default -> throw new UnsupportedFormatException(
                    "the feed has a change of kind " + code + ", which this jar does not know; use a newer jar");
        };
    }
}
