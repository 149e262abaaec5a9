package org.hashkv.bench;

import java.io.IOException;
import java.nio.file.Path;
import org.openjdk.jmh.annotations.Benchmark;
import org.openjdk.jmh.annotations.Param;
import org.openjdk.jmh.annotations.Scope;
import org.openjdk.jmh.annotations.Setup;
import org.openjdk.jmh.annotations.State;
import org.openjdk.jmh.annotations.TearDown;

/** Gets and overwrites of uniformly random keys, from one thread, in a store that has just been loaded. */
@State(Scope.Thread)
public class FromJava {
    @Param("hashkv")
    public String name;

    private final Keys keys = new Keys();
    private Path folder;
    private Store store;

    @Setup
    public void load() throws Exception {
        folder = Folders.create();
        store = Store.open(name, folder);
        store.load();
    }

    @TearDown
    public void delete() throws IOException {
        store.close();
        Folders.delete(folder);
    }

    @Benchmark
    public void get() throws Exception {
        long number = keys.next();
        if (store.get(number) != number) {
            throw new AssertionError("wrong value for key " + number);
        }
    }

    @Benchmark
    public void put() throws Exception {
        store.put(keys.next());
    }
}
