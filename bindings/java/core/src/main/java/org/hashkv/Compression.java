package org.hashkv;

/** How values are written. Any open reads both kinds. */
public enum Compression {
    /** As they are. */
    OFF,
    /** With zstd, and dictionaries that the store trains on its own values. */
    ZSTD
}
