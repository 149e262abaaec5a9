package org.hashkv;

import static java.lang.foreign.ValueLayout.ADDRESS;
import static java.lang.foreign.ValueLayout.JAVA_LONG;

import java.lang.foreign.Arena;
import java.lang.foreign.MemorySegment;
import java.lang.ref.Reference;
import java.util.List;

/** Owns a hashkv_feed. It is for one thread at a time and until it is freed, except for {@link #interrupt()}. */
final class Feed {
    private static final long CHANGE_BYTES = Layouts.CHANGE.byteSize();

    private final MemorySegment pointer;
    private final Handle db;
    private final Reaper.Claim claim;
    /** The latest hashkv_feed_commit. A wait can be long, so it does not hold a {@link Scratch}. */
    private final MemorySegment commit;
    // Guarded by this object's monitor.
    private boolean isFreed;

    Feed(MemorySegment pointer, Handle db) {
        this.pointer = pointer;
        this.db = db;
        claim = Reaper.watch(this, () -> Downcall.FREE.invoke(pointer));
        commit = Arena.ofAuto().allocate(Layouts.FEED_COMMIT);
    }

    /** Moves to the next commit, or returns false if there was none within the timeout. */
    boolean advance(long timeoutMs) {
        try {
            return HotCalls.feedNext(pointer, timeoutMs, commit);
        } finally {
            Reference.reachabilityFence(this);
        }
    }

    /** Copies the commit that {@link #advance} has moved to. */
    @SuppressWarnings("restricted")
    Commit copyCommit() {
        Change[] changes = new Change[Math.toIntExact(commit.get(JAVA_LONG, Layouts.COMMIT_COUNT))];
        MemorySegment structs = commit.get(ADDRESS, Layouts.COMMIT_CHANGES).reinterpret(changes.length * CHANGE_BYTES);
        try {
            for (int i = 0; i < changes.length; i++) {
                long index = i;
                changes[i] = new Change(structs.asSlice(i * CHANGE_BYTES), size -> openValue(index, size));
            }
            return new Commit(commit.getString(Layouts.COMMIT_BOOKMARK), List.of(changes));
        } finally {
            Reference.reachabilityFence(this);
        }
    }

    String bookmark() {
        try {
            return Text.readBookmark(text -> Downcall.FEED_BOOKMARK.call(pointer, text));
        } finally {
            Reference.reachabilityFence(this);
        }
    }

    /** Makes the current wait, or else the next one, throw {@link CancelledException}. */
    synchronized void interrupt() {
        if (!isFreed) {
            Downcall.FEED_INTERRUPT.call(pointer);
        }
    }

    synchronized void free() {
        isFreed = true;
        claim.free();
    }

    private LargeValue openValue(long index, long size) {
        try (Scratch scratch = Scratch.borrow()) {
            Downcall.FEED_OPEN_VALUE.call(pointer, index, scratch.out);
            return new LargeValue(scratch.outPointer(), size, db);
        }
    }
}
