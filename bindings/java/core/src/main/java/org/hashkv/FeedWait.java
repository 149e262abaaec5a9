package org.hashkv;

import java.nio.channels.AsynchronousCloseException;
import java.nio.channels.spi.AbstractInterruptibleChannel;
import java.util.concurrent.CompletableFuture;
import java.util.concurrent.CompletionException;
import java.util.concurrent.Executor;
import java.util.concurrent.SynchronousQueue;
import java.util.concurrent.ThreadPoolExecutor;
import java.util.concurrent.TimeUnit;

/**
 * One wait for a commit, which {@link Thread#interrupt()} ends.
 *
 * <p>An interrupt does not reach a thread in native code. But the JDK closes a channel on which the interrupted thread
 * is blocked, so this class is a channel whose close interrupts the feed.
 */
final class FeedWait extends AbstractInterruptibleChannel {
    /** Idle threads end soon, because they keep this class loader alive. */
    private static final Executor HELPERS = new ThreadPoolExecutor(
            0, Integer.MAX_VALUE, 1, TimeUnit.SECONDS, new SynchronousQueue<>(),
            task -> Daemons.unstarted("hashkv-feed", task));

    private final Feed feed;

    private FeedWait(Feed feed) {
        this.feed = feed;
    }

    /** Does {@link Feed#advance}, and interrupts the feed if this thread is interrupted meanwhile. */
    static boolean advance(Feed feed, long timeoutMs) {
        return timeoutMs == 0 ? feed.advance(0) : new FeedWait(feed).run(timeoutMs);
    }

    @Override
    protected void implCloseChannel() {
        feed.interrupt();
    }

    private boolean run(long timeoutMs) {
        try {
            begin();
            if (Thread.currentThread().isVirtual()) {
                return feed.advance(0) || advanceOnHelper(timeoutMs);
            }
            return feed.advance(timeoutMs);
        } finally {
            try {
                end(true);
            } catch (AsynchronousCloseException interrupted) {
                // A commit that arrived first must not be lost. The thread's interrupt status is still set.
            }
        }
    }

    /** A virtual thread that waited in native code would keep other virtual threads from its carrier. */
    private boolean advanceOnHelper(long timeoutMs) {
        try {
            // This join ignores interrupts, so it never returns while the helper still uses the feed.
            return CompletableFuture.supplyAsync(() -> feed.advance(timeoutMs), HELPERS).join();
        } catch (CompletionException failed) {
            Throwable cause = failed.getCause();
            // The helper's stack trace would not show the consumer's code.
            throw Downcall.unchecked(cause.fillInStackTrace());
        }
    }
}
