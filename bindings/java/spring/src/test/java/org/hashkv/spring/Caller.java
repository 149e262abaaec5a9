package org.hashkv.spring;

import java.util.concurrent.Callable;
import java.util.concurrent.ExecutionException;
import java.util.concurrent.FutureTask;

/** A call on a thread of its own. */
record Caller<T>(Thread thread, FutureTask<T> task) {
    /** Returns once the call is blocked or done, so that tests can order calls without guessing at times. */
    static <T> Caller<T> start(Callable<T> call) throws InterruptedException {
        FutureTask<T> task = new FutureTask<>(call);
        Thread thread = Thread.ofPlatform().daemon().start(task);
        while (thread.getState() != Thread.State.WAITING && !task.isDone()) {
            Thread.sleep(1);
        }
        return new Caller<>(thread, task);
    }

    T result() throws InterruptedException, ExecutionException {
        return task.get();
    }
}
