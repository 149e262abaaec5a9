package org.hashkv;

import java.util.List;

/** A store as it was at one moment. It never blocks a writer, but keeps replaced values on the disk until closed. */
public final class Snapshot extends StoreReader implements AutoCloseable {
    Snapshot(Handle handle) {
        super(handle);
    }

    /**
     * Returns another namespace of the same snapshot.
     *
     * @param name its name; a missing namespace reads as empty
     * @return a handle that ends with this snapshot, and whose own {@link #close()} does nothing
     */
    public Snapshot namespace(String name) {
        return new Snapshot(handle.namespace(name));
    }

    /** {@return the names of the namespaces in order, without the default one} */
    public List<String> namespaces() {
        return handle.namespaces();
    }

    /**
     * {@return the place where this snapshot's contents end} To keep a copy of a store, copy a snapshot, and then apply
     * the {@linkplain HashKV#changes(String) changes} after its bookmark.
     */
    public String bookmark() {
        return handle.bookmark();
    }

    /** Releases the snapshot. Its open cursors remain usable. */
    @Override
    public void close() {
        handle.close();
    }
}
