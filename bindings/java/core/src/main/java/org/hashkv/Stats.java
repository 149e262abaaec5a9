package org.hashkv;

import java.util.List;
import java.util.Optional;

/**
 * Measurements of a whole store.
 *
 * @param keys the number of keys in all namespaces
 * @param liveBytes the bytes of the log that are still needed
 * @param deadBytes the bytes of the log that compaction can reclaim
 * @param diskBytes the size of the store on disk
 * @param indexBytes the native memory that the index takes
 * @param blobs the number of values that have a file of their own
 * @param blobBytes their size
 * @param snapshots the number of open snapshots
 * @param snapshotBytes the disk space that is kept only for those snapshots
 * @param compactions the number of segments compacted
 * @param writeAmplification the bytes written to files for each byte of key and value
 * @param spaceAmplification the bytes on disk for each live byte
 * @param backgroundError the last failure of background work
 * @param segments the files of the log
 */
public record Stats(
        long keys,
        long liveBytes,
        long deadBytes,
        long diskBytes,
        long indexBytes,
        long blobs,
        long blobBytes,
        long snapshots,
        long snapshotBytes,
        long compactions,
        double writeAmplification,
        double spaceAmplification,
        Optional<String> backgroundError,
        List<SegmentStats> segments) {
    private record Annex(
            long hits, long misses, long evictions, double compressionRatio, long compressionBytes, Totals totals,
            long changeBytes) {}

    /** {@return the number of this process's reads that found their key, in a store with a maximum size} */
    public long hits() {
        return annex().hits();
    }

    /** {@return the number of this process's reads that did not find their key, in a store with a maximum size} */
    public long misses() {
        return annex().misses();
    }

    /** {@return the number of keys that this process has removed to stay within the maximum size} */
    public long evictions() {
        return annex().evictions();
    }

    /** {@return the original size of the values divided by their stored size, which is 1 without compression} */
    public double compressionRatio() {
        return annex().compressionRatio();
    }

    /** {@return the native memory that compression takes} */
    public long compressionBytes() {
        return annex().compressionBytes();
    }

    /** {@return the activity of all the processes that use the store} */
    public Totals totals() {
        return annex().totals();
    }

    /** {@return the size of the files that are kept only for the change feed} */
    public long changeBytes() {
        return annex().changeBytes();
    }

    private Annex annex() {
        return AnnexedList.annex(segments, Annex.class, new Annex(0, 0, 0, 1, 0, Totals.NONE, 0));
    }

    static Stats read(Struct struct) {
        Annex annex = new Annex(struct.number("hits"), struct.number("misses"), struct.number("evictions"),
                struct.fraction("compression_ratio"), struct.number("compression_bytes"),
                struct.optional("totals", Layouts.TOTALS, Totals::read).orElseThrow(), struct.number("change_bytes"));
        return new Stats(
                struct.number("keys"),
                struct.number("live_bytes"),
                struct.number("dead_bytes"),
                struct.number("disk_bytes"),
                struct.number("index_bytes"),
                struct.number("blobs"),
                struct.number("blob_bytes"),
                struct.number("snapshots"),
                struct.number("snapshot_bytes"),
                struct.number("compactions"),
                struct.fraction("write_amplification"),
                struct.fraction("space_amplification"),
                Optional.ofNullable(struct.text("background_error")),
                new AnnexedList<>(
                        struct.structs("segments", "segment_count", Layouts.SEGMENT_STATS, SegmentStats::read), annex));
    }
}
