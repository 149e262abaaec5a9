package org.hashkv;

import java.util.ArrayList;
import java.util.List;
import java.util.concurrent.ExecutionException;
import java.util.concurrent.ExecutorService;
import java.util.concurrent.Executors;
import java.util.concurrent.Future;

/** Runs a task in many threads at once, and fails if any of them fails. */
final class Threads {
    interface Task {
        void run(int threadNumber) throws Exception;
    }

    private Threads() {}

    static void run(Thread.Builder kind, int count, Task task) throws InterruptedException, ExecutionException {
        ExecutorService executor = Executors.newThreadPerTaskExecutor(kind.factory());
        try {
            List<Future<?>> results = new ArrayList<>();
            for (int i = 0; i < count; i++) {
                int number = i;
                results.add(executor.submit(() -> {
                    task.run(number);
                    return null;
                }));
            }
            for (Future<?> result : results) {
                result.get();
            }
        } finally {
            executor.shutdownNow();
        }
    }
}
