package org.hashkv;

import java.util.List;

/** One commit of a {@linkplain Changes change feed}. It is immutable, and stays usable after the feed has moved on. */
public final class Commit {
    private final String bookmark;
    private final List<Change> changes;

    Commit(String bookmark, List<Change> changes) {
        this.bookmark = bookmark;
        this.changes = changes;
    }

    /** {@return the place after this commit} Pass it to {@link HashKV#changes(String)} to continue from there. */
    public String bookmark() {
        return bookmark;
    }

    /** {@return the changes that pass the feed's filter, in the order in which they took effect} It is never empty. */
    public List<Change> changes() {
        return changes;
    }

    @Override
    public String toString() {
        return "Commit[bookmark=" + bookmark + ", changes=" + changes + "]";
    }
}
