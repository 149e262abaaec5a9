package org.hashkv;

/** When writes are forced to the disk. A killed process loses nothing in any mode; these differ in a power cut. */
public enum SyncMode {
    /** Before each write returns. Concurrent writers share one sync. */
    ALWAYS,
    /** In the background, once per {@linkplain Options.Builder#syncInterval interval}. */
    INTERVAL,
    /** When the operating system chooses, or on {@link HashKV#sync()}. */
    NEVER
}
