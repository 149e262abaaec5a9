package org.hashkv;

/** How new values are written. A store can read both kinds, whatever it was opened with. */
public enum Compression {
    /** Uncompressed. */
    OFF,
    /** With zstd, and dictionaries that the store trains on its own values. */
    ZSTD
}
