package org.hashkv.kafka;

import java.nio.file.Path;
import java.util.function.BiConsumer;

/** Where a kind of store keeps its entries, and for how long. Keys are those of the changelog. */
sealed interface Layout permits Layout.Flat, Segments {
    /** The stream time of a store that has seen none. */
    long NO_TIME = -1;

    /** Data that was written under one description cannot be read under another. */
    String description();

    /** Where Kafka's own store of this kind keeps its files. */
    Path builtInDirectory(Path task, String store);

    long time(byte[] key);

    /** Names the namespace and the stored key of each copy of an entry. Returns false if it has expired. */
    boolean place(byte[] key, long streamTime, BiConsumer<String, byte[]> copy);

    int copies();

    /** Rises whenever a namespace may have expired. */
    long firstLiveSegment(long streamTime);

    boolean hasExpired(String namespace, long streamTime);

    /** A key-value store: one namespace, for ever. */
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
        public boolean place(byte[] key, long streamTime, BiConsumer<String, byte[]> copy) {
            copy.accept(NAMESPACE, key);
            return true;
        }

        @Override
        public int copies() {
            return 1;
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
