package org.hashkv;

/**
 * When writes are synced to the disk. The modes differ only in a power cut: a killed process loses nothing in any of
 * them.
 */
public enum SyncMode {
    /** Before each write returns. Concurrent writers share one sync. */
    ALWAYS,
    /** In the background, once per {@linkplain Options.Builder#syncInterval interval}. */
    INTERVAL,
    /** When the operating system chooses, or on {@link HashKV#sync()}. */
    NEVER
}
