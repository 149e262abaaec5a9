package org.hashkv;

/** Receives the progress of a long operation, on the thread that started it. */
@FunctionalInterface
public interface ProgressListener {
    /**
     * Reports progress. An exception thrown here cancels the operation and reaches its caller.
     *
     * @param doneBytes the work done so far
     * @param totalBytes the work in all
     * @return {@code true} to go on, {@code false} to end the operation with a {@link CancelledException}
     */
    boolean onProgress(long doneBytes, long totalBytes);
}
