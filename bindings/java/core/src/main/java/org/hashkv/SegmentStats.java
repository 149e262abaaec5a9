package org.hashkv;

/**
 * One file of the log.
 *
 * @param file the file's name
 * @param bytes the bytes written to it
 * @param liveBytes those that are still needed
 */
public record SegmentStats(String file, long bytes, long liveBytes) {
    static SegmentStats read(Struct struct) {
        return new SegmentStats(struct.text("file"), struct.number("bytes"), struct.number("live_bytes"));
    }
}
