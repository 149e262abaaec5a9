package org.hashkv;

import static java.lang.foreign.MemoryLayout.paddingLayout;
import static java.lang.foreign.MemoryLayout.sequenceLayout;
import static java.lang.foreign.MemoryLayout.structLayout;
import static java.lang.foreign.ValueLayout.ADDRESS;
import static java.lang.foreign.ValueLayout.JAVA_BOOLEAN;
import static java.lang.foreign.ValueLayout.JAVA_BYTE;
import static java.lang.foreign.ValueLayout.JAVA_DOUBLE;
import static java.lang.foreign.ValueLayout.JAVA_INT;
import static java.lang.foreign.ValueLayout.JAVA_LONG;

import java.lang.foreign.MemoryLayout;
import java.lang.foreign.StructLayout;

/** The structs of hashkv.h, each under its C name, and the offsets of the fields that are used once per key. */
final class Layouts {
    static final StructLayout BYTES = structLayout(pointer("data"), number("len"));
    static final StructLayout KEY_METADATA =
            structLayout(number("size"), number("written_at_ms"), number("expires_at_ms"));
    static final StructLayout ENTRY =
            structLayout(BYTES.withName("key"), BYTES.withName("value"), KEY_METADATA.withName("metadata"));
    static final StructLayout LOOKUP = structLayout(
            pointer("key"), number("key_len"), pointer("buffer"), number("capacity"), number("value_len"),
            JAVA_INT.withName("status"), paddingLayout(4));
    static final StructLayout DESCRIPTION = structLayout(
            pointer("path"), pointer("options"), pointer("namespace_name"),
            JAVA_BOOLEAN.withName("is_closed"), JAVA_BOOLEAN.withName("is_encrypted"), paddingLayout(6));
    static final StructLayout SECRET =
            structLayout(pointer("key"), number("key_len"), pointer("passphrase"), pointer("key_file"));
    static final StructLayout CONFIGURATION = structLayout(pointer("options"));
    static final StructLayout NAME_LIST = structLayout(pointer("names"), number("count"));
    static final StructLayout BACKUP_REPORT =
            structLayout(number("copied_bytes"), number("linked_bytes"), number("kept_bytes"));
    static final StructLayout DAMAGE = structLayout(pointer("file"), number("offset"), pointer("problem"));
    static final StructLayout VERIFY_REPORT = structLayout(
            number("files"), number("records"), pointer("damage"), number("damage_count"),
            pointer("torn_tail"), number("torn_bytes"));
    static final StructLayout SUSPECT_KEY = structLayout(pointer("namespace_name"), BYTES.withName("key"));
    static final StructLayout REPAIR_REPORT = structLayout(
            number("keys"), number("lost_bytes"), pointer("damage"), number("damage_count"),
            pointer("suspect_keys"), number("suspect_key_count"));
    static final StructLayout SEGMENT_STATS = structLayout(pointer("file"), number("bytes"), number("live_bytes"));
    static final StructLayout TOTALS = structLayout(
            number("hits"), number("misses"), number("evictions"), number("conflicts"), number("backpressure_ns"),
            number("unsynced_age_ms"), pointer("background_error"), number("background_error_at_ms"));
    static final StructLayout STATS_REPORT = structLayout(
            number("keys"), number("live_bytes"), number("dead_bytes"), number("disk_bytes"), number("index_bytes"),
            number("blobs"), number("blob_bytes"), number("snapshots"), number("snapshot_bytes"), number("compactions"),
            JAVA_DOUBLE.withName("write_amplification"), JAVA_DOUBLE.withName("space_amplification"),
            pointer("background_error"), pointer("segments"), number("segment_count"),
            number("hits"), number("misses"), number("evictions"), JAVA_DOUBLE.withName("compression_ratio"),
            number("compression_bytes"), pointer("totals"), number("change_bytes"));
    static final StructLayout BOOKMARK_TEXT = structLayout(sequenceLayout(80, JAVA_BYTE).withName("text"));
    static final StructLayout CHANGE = structLayout(
            JAVA_INT.withName("kind"), JAVA_BOOLEAN.withName("is_large"), paddingLayout(3),
            BYTES.withName("namespace_name"), BYTES.withName("key"), BYTES.withName("value"),
            number("size"), number("expires_at_ms"));
    static final StructLayout FEED_COMMIT =
            structLayout(pointer("changes"), number("count"), BOOKMARK_TEXT.withName("bookmark"));

    static final long BYTES_DATA = offset(BYTES, "data");
    static final long BYTES_LEN = offset(BYTES, "len");
    static final long METADATA_SIZE = offset(KEY_METADATA, "size");
    static final long METADATA_WRITTEN_AT = offset(KEY_METADATA, "written_at_ms");
    static final long METADATA_EXPIRES_AT = offset(KEY_METADATA, "expires_at_ms");
    static final long ENTRY_KEY = offset(ENTRY, "key");
    static final long ENTRY_VALUE = offset(ENTRY, "value");
    static final long ENTRY_METADATA = offset(ENTRY, "metadata");
    static final long LOOKUP_KEY = offset(LOOKUP, "key");
    static final long LOOKUP_KEY_LEN = offset(LOOKUP, "key_len");
    static final long LOOKUP_BUFFER = offset(LOOKUP, "buffer");
    static final long LOOKUP_CAPACITY = offset(LOOKUP, "capacity");
    static final long LOOKUP_VALUE_LEN = offset(LOOKUP, "value_len");
    static final long LOOKUP_STATUS = offset(LOOKUP, "status");
    static final long CHANGE_KIND = offset(CHANGE, "kind");
    static final long CHANGE_IS_LARGE = offset(CHANGE, "is_large");
    static final long CHANGE_NAMESPACE = offset(CHANGE, "namespace_name");
    static final long CHANGE_KEY = offset(CHANGE, "key");
    static final long CHANGE_VALUE = offset(CHANGE, "value");
    static final long CHANGE_SIZE = offset(CHANGE, "size");
    static final long CHANGE_EXPIRES_AT = offset(CHANGE, "expires_at_ms");
    static final long COMMIT_CHANGES = offset(FEED_COMMIT, "changes");
    static final long COMMIT_COUNT = offset(FEED_COMMIT, "count");
    static final long COMMIT_BOOKMARK = offset(FEED_COMMIT, "bookmark");

    private Layouts() {}

    static long offset(StructLayout struct, String field) {
        return struct.byteOffset(MemoryLayout.PathElement.groupElement(field));
    }

    private static MemoryLayout pointer(String name) {
        return ADDRESS.withName(name);
    }

    private static MemoryLayout number(String name) {
        return JAVA_LONG.withName(name);
    }
}
