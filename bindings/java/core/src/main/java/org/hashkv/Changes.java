package org.hashkv;

import java.util.Iterator;
import java.util.NoSuchElementException;
import java.util.Spliterator;
import java.util.Spliterators;
import java.util.concurrent.locks.ReentrantLock;
import java.util.stream.Stream;
import java.util.stream.StreamSupport;

/**
 * A change feed: every commit after a bookmark, once, whole and in order, whichever process made it. It holds no
 * snapshot, and never makes a writer wait.
 *
 * {@snippet :
 * try (Changes feed = db.changes(savedBookmark)) {
 *     for (Commit commit : feed) {
 *         commit.changes().forEach(index::apply);
 *         save(commit.bookmark());
 *     }
 * }
 * }
 *
 * <p>An iteration ends when the feed's timeout passes without a commit. The feed stays open, and a new iteration
 * continues from there. Threads that share a feed take turns, and the timeout of each starts with its turn.
 */
public final class Changes implements Iterator<Commit>, Iterable<Commit>, AutoCloseable {
    private final Feed feed;
    private final long timeoutMs;
    /** Held for the whole of a wait. */
    private final ReentrantLock lock = new ReentrantLock();
    private volatile boolean isClosed;
    /** The native feed's own bookmark is ahead of this while the consumer has not taken the upcoming commit. */
    private volatile String bookmark;
    // Both guarded by lock. If copying a commit fails, the feed stays at that commit, so that it is never skipped.
    private boolean isAtCommit;
    private Commit upcoming;

    Changes(Feed feed, long timeoutMs) {
        this.feed = feed;
        this.timeoutMs = timeoutMs;
        bookmark = feed.bookmark();
    }

    /**
     * Waits for the next commit that has a change which passes the filter.
     *
     * @return false if there was none within the timeout
     * @throws ChangesLostException if the next commit can no longer be read
     * @throws ClosedException if this feed or its store is closed, before or during the wait
     * @throws CancelledException if the thread is interrupted, before or during the wait; its interrupt status stays
     *     set, no commit is lost, and the feed can be used again
     */
    @Override
    public boolean hasNext() {
        lockUnlessInterrupted();
        try {
            return prepareUpcoming();
        } finally {
            lock.unlock();
        }
    }

    /**
     * {@return the next commit} It waits and fails as {@link #hasNext()} does. After that has returned true, an
     * interrupt does not keep this from returning the commit.
     *
     * @throws NoSuchElementException if there was none within the timeout
     */
    @Override
    public Commit next() {
        lockUnlessInterrupted();
        try {
            if (!prepareUpcoming()) {
                throw new NoSuchElementException("the feed had no commit within its timeout");
            }
            Commit commit = upcoming;
            upcoming = null;
            isAtCommit = false;
            bookmark = commit.bookmark();
            return commit;
        } finally {
            lock.unlock();
        }
    }

    /**
     * {@return the place from which a new feed would continue} After a timeout it has also moved past the commits that
     * the filter excludes, so a consumer that seldom gets a commit should save it then. It never waits, and also works
     * after {@link #close()}.
     */
    public String bookmark() {
        return bookmark;
    }

    /** {@return this feed, which continues from its current position} */
    @Override
    public Iterator<Commit> iterator() {
        return this;
    }

    @Override
    public Spliterator<Commit> spliterator() {
        return Spliterators.spliteratorUnknownSize(this, Spliterator.ORDERED | Spliterator.NONNULL);
    }

    /** {@return the commits until the next timeout} Closing the stream closes this feed. */
    public Stream<Commit> stream() {
        return StreamSupport.stream(spliterator(), false).onClose(this::close);
    }

    /** Releases the feed's files. A thread that is waiting for a commit gets a {@link ClosedException}. */
    @Override
    public void close() {
        isClosed = true;
        feed.interrupt();
        lock.lock();
        try {
            upcoming = null;
            feed.free();
        } finally {
            lock.unlock();
        }
    }

    private void lockUnlessInterrupted() {
        try {
            // An interrupted thread may still take a commit that is ready, so try without waiting first.
            if (!lock.tryLock()) {
                lock.lockInterruptibly();
            }
        } catch (InterruptedException interrupted) {
            Thread.currentThread().interrupt();
            throw cancelled();
        }
    }

    /** Sets {@link #upcoming}, or returns false at the timeout. The caller holds the lock. */
    private boolean prepareUpcoming() {
        checkOpen();
        if (!isAtCommit) {
            isAtCommit = advance();
        }
        if (!isAtCommit) {
            bookmark = feed.bookmark();
        } else if (upcoming == null) {
            upcoming = feed.copyCommit();
        }
        return isAtCommit;
    }

    private boolean advance() {
        // Check even if a commit is ready. Otherwise an interrupt could never stop a consumer that lags.
        while (!Thread.currentThread().isInterrupted()) {
            try {
                return FeedWait.advance(feed, timeoutMs);
            } catch (CancelledException woken) {
                // The cause is a close, an interrupt, or an interrupt that came too late for an earlier wait.
                checkOpen();
            }
        }
        throw cancelled();
    }

    private void checkOpen() {
        if (isClosed) {
            throw new ClosedException("the feed is closed");
        }
    }

    private static CancelledException cancelled() {
        return new CancelledException("the wait for changes was interrupted");
    }
}
