package org.hashkv;

import java.lang.foreign.MemorySegment;
import java.util.Objects;

/** Which changes a feed returns, and when. Immutable: each method returns a new filter. */
public final class ChangeFilter {
    static final int UNSYNCED = 1;

    private static final ChangeFilter ALL = new ChangeFilter(0, null, null);

    private final int flags;
    private final String namespace;
    private final byte[] prefix;

    private ChangeFilter(int flags, String namespace, byte[] prefix) {
        this.flags = flags;
        this.namespace = namespace;
        this.prefix = prefix;
    }

    /**
     * {@return a filter for every synced change} It covers the whole store, except on the handle of a named namespace,
     * where it covers that namespace.
     */
    public static ChangeFilter all() {
        return ALL;
    }

    /**
     * {@return this filter, limited to one namespace}
     *
     * @param name its name, which is empty for the default namespace
     */
    public ChangeFilter namespace(String name) {
        return new ChangeFilter(flags, Objects.requireNonNull(name, "name"), prefix);
    }

    /**
     * {@return this filter, limited to the keys with a prefix} A prefix does not hide a clear or a drop.
     *
     * @param prefix what the keys begin with
     */
    public ChangeFilter prefix(byte[] prefix) {
        return new ChangeFilter(flags, namespace, prefix.clone());
    }

    /**
     * {@return this filter, with each commit given as soon as readers can see it} A power cut may then take back a
     * commit that the consumer has seen, and its bookmark gives {@link ChangesLostException}.
     */
    public ChangeFilter unsynced() {
        return new ChangeFilter(flags | UNSYNCED, namespace, prefix);
    }

    /** Returns a new hashkv_feed. */
    MemorySegment start(Handle db, String after) {
        try (Scratch scratch = Scratch.borrow()) {
            MemorySegment name = namespace == null ? MemorySegment.NULL : Text.write(namespace, scratch.arena());
            Downcall.CHANGES.call(db, Text.write(after, scratch.arena()), flags, name,
                    Bytes.optional(prefix, scratch.arena()), scratch.out);
            return scratch.outPointer();
        }
    }
}
