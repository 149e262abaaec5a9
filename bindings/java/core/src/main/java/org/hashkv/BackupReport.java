package org.hashkv;

/**
 * What a backup did.
 *
 * @param copiedBytes the bytes copied
 * @param linkedBytes the bytes shared with the store through hard links
 * @param keptBytes the bytes already there from an earlier backup
 */
public record BackupReport(long copiedBytes, long linkedBytes, long keptBytes) {
    static BackupReport read(Struct struct) {
        return new BackupReport(
                struct.number("copied_bytes"),
                struct.number("linked_bytes"),
                struct.number("kept_bytes"));
    }
}
