package org.hashkv.bench;

import com.sun.management.ThreadMXBean;
import java.lang.management.ManagementFactory;
import java.nio.file.Path;

/** Counts the heap bytes that the MemorySegment calls allocate. JMH's figure would include JMH's own allocations. */
public final class Garbage {
    private Garbage() {}

    public static void main(String[] arguments) throws Exception {
        ThreadMXBean threads = ManagementFactory.getPlatformMXBean(ThreadMXBean.class);
        Path folder = Folders.create();
        Store store = new HashKVSegments(folder);
        try {
            putAndGet(store);
            long before = threads.getCurrentThreadAllocatedBytes();
            putAndGet(store);
            long allocated = threads.getCurrentThreadAllocatedBytes() - before;
            System.out.printf("%n%,d puts and as many gets with segments allocated %d bytes%n", Keys.COUNT, allocated);
        } finally {
            store.close();
            Folders.delete(folder);
        }
    }

    private static void putAndGet(Store store) throws Exception {
        for (int number = 0; number < Keys.COUNT; number++) {
            store.put(number);
            store.get(number);
        }
    }
}
