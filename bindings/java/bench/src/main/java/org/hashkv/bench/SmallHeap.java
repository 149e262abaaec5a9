package org.hashkv.bench;

import java.nio.file.Path;

/** Loads ten million keys, reopens the store and reads them back. Run it with a heap much smaller than the data. */
public final class SmallHeap {
    private static final int KEYS = 10_000_000;

    private SmallHeap() {}

    public static void main(String[] arguments) throws Exception {
        Path folder = Folders.create();
        try {
            long startNanos = System.nanoTime();
            Store store = new HashKVArrays(folder);
            for (int number = 0; number < KEYS; number++) {
                store.put(number);
            }
            store.close();
            store = new HashKVArrays(folder);
            for (int number = 0; number < KEYS; number++) {
                if (store.get(number) != number) {
                    throw new AssertionError("wrong value for key " + number);
                }
            }
            store.close();
            System.out.printf("%n%,d keys loaded, reopened and read back in %.1f s, in a heap of %d MiB%n",
                    KEYS, (System.nanoTime() - startNanos) / 1e9, Runtime.getRuntime().maxMemory() >> 20);
        } finally {
            Folders.delete(folder);
        }
    }
}
