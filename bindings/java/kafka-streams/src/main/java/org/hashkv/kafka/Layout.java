package org.hashkv.kafka;

import java.nio.file.Path;

/** Where a kind of store keeps its entries, and for how long. Keys are those of the changelog. */
sealed interface Layout permits Layout.Flat, Segments {
    /** The stream time of a store that has not seen a timestamp yet. */
    long NO_TIME = -1;

    /** Identifies the layout. Data can be read only with the description that it was written with. */
    String description();

    /** Where Kafka's own store of this kind keeps its files. */
    Path builtInDirectory(Path task, String store);

    long time(byte[] key);

    /** Returns false, and writes nothing, if the key has expired. A null value deletes it. */
    boolean write(Entries entries, byte[] key, byte[] value, long streamTime);

    /** Whether the keys of this namespace count as entries. Each entry has exactly one key in such a namespace. */
    boolean countsKeysOf(String namespace);

    /** Returns the oldest segment that has not expired. When it increases, namespaces may need to be dropped. */
    long firstLiveSegment(long streamTime);

    boolean hasExpired(String namespace, long streamTime);

    /** The layout of a key-value store: one namespace, which never expires. */
    record Flat() implements Layout {
        static final String NAMESPACE = "";

        @Override
        public String description() {
            return "";
        }

        @Override
        public Path builtInDirectory(Path task, String store) {
            return task.resolve("rocksdb").resolve(store);
        }

        @Override
        public long time(byte[] key) {
            return NO_TIME;
        }

        @Override
        public boolean write(Entries entries, byte[] key, byte[] value, long streamTime) {
            entries.put(NAMESPACE, key, value);
            return true;
        }

        @Override
        public boolean countsKeysOf(String namespace) {
            return namespace.equals(NAMESPACE);
        }

        @Override
        public long firstLiveSegment(long streamTime) {
            return 0;
        }

        @Override
        public boolean hasExpired(String namespace, long streamTime) {
            return false;
        }
    }
}
