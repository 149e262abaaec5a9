package org.hashkv;

import java.lang.foreign.MemorySegment;
import java.lang.ref.Reference;
import java.util.List;
import java.util.Map;
import java.util.concurrent.ConcurrentHashMap;
import java.util.concurrent.atomic.AtomicBoolean;
import java.util.concurrent.atomic.AtomicInteger;
import java.util.function.BooleanSupplier;

/**
 * Owns a hashkv_db pointer, which threads share and which must not be freed while a call uses it.
 *
 * <p>Snapshots and transactions are numerous and short-lived, so they are reference counted and freed as soon as they
 * end. Calls on a store must not contend for a counter, so closing a store only shuts it down, and the {@link Reaper}
 * frees it when it is unreachable.
 */
final class Handle {
    private static final int MAX_KEPT_NAMESPACES = 1024;

    private final MemorySegment pointer;
    private final Family family;
    private final Reaper.Claim claim;

    /** What a store, snapshot or transaction shares with the handles on its other namespaces. */
    private static final class Family {
        /** The reference count: the calls in progress, plus one until the family ends. Null for a store. */
        final AtomicInteger users;
        final String endedMessage;
        final AtomicBoolean ended = new AtomicBoolean();
        final Map<String, Handle> namespaces = new ConcurrentHashMap<>();
        /** The handle that this one came from. The reference keeps an unclosed store open while this is in use. */
        final Handle parent;
        Handle head;

        Family(Handle parent, String endedMessage) {
            this.parent = parent;
            this.endedMessage = endedMessage;
            users = parent == null ? null : new AtomicInteger(1);
        }
    }

    private Handle(MemorySegment pointer, Family family, Runnable free) {
        this.pointer = pointer;
        this.family = family;
        if (family.head == null) {
            family.head = this;
        }
        claim = Reaper.watch(this, free);
    }

    /** Takes ownership of a store that has just been opened. */
    static Handle ofStore(MemorySegment pointer) {
        Family family = new Family(null, null);
        AtomicBoolean ended = family.ended;
        Reaper.storeOpened();
        return new Handle(pointer, family, () -> {
            free(pointer);
            storeEnded(ended);
        });
    }

    Handle snapshot() {
        return begin(Downcall.SNAPSHOT, "the snapshot is closed");
    }

    Handle transaction() {
        return begin(Downcall.TRANSACTION, "the transaction is finished; begin another");
    }

    private Handle begin(Downcall function, String endedMessage) {
        try (Scratch scratch = Scratch.borrow()) {
            function.call(this, scratch.out);
            MemorySegment begun = scratch.outPointer();
            return new Handle(begun, new Family(this, endedMessage), () -> free(begun));
        }
    }

    /** Returns a namespace's handle. Handles are cached, because they cannot be closed and would use more memory. */
    Handle namespace(String name) {
        MemorySegment self = enter();
        try (Scratch scratch = Scratch.borrow()) {
            // Call the engine even if a handle is cached: this creates the namespace again if it was dropped.
            Downcall.NAMESPACE.call(self, Text.write(name, scratch.arena()), scratch.out);
            MemorySegment fresh = scratch.outPointer();
            Handle kept = family.namespaces.get(name);
            if (kept != null) {
                free(fresh);
                return kept;
            }
            if (family.namespaces.size() >= MAX_KEPT_NAMESPACES) {
                family.namespaces.clear();
            }
            kept = new Handle(fresh, family, () -> free(fresh));
            family.namespaces.put(name, kept);
            return kept;
        } finally {
            exit();
        }
    }

    List<String> namespaces() {
        try (Scratch scratch = Scratch.borrow()) {
            Downcall.NAMESPACES.call(this, scratch.out);
            return Struct.take(scratch.outPointer(), Layouts.NAME_LIST, list -> list.texts("names", "count"));
        }
    }

    String bookmark() {
        return Text.readBookmark(text -> Downcall.BOOKMARK.call(this, text));
    }

    /** Gives the address, which is valid until {@link #exit()}. */
    MemorySegment enter() {
        if (!tryEnter()) {
            throw endedException();
        }
        return pointer;
    }

    private boolean tryEnter() {
        return family.users == null || family.users.getAndUpdate(users -> users == 0 ? 0 : users + 1) > 0;
    }

    void exit() {
        if (family.users != null && family.users.decrementAndGet() == 0) {
            family.namespaces.values().forEach(namespace -> namespace.claim.free());
            family.head.claim.free();
        }
        Reference.reachabilityFence(this);
    }

    /** Ends the store, snapshot or transaction. On a handle from {@link #namespace}, this does nothing. */
    void close() {
        if (this == family.head) {
            end(Downcall.SHUTDOWN);
        }
    }

    /**
     * Makes a call that ends the whole family, even if the call fails. Returns false if the family is already freed.
     */
    boolean end(Downcall function) {
        if (!tryEnter()) {
            return false;
        }
        try {
            function.call(pointer);
            return true;
        } finally {
            if (family.users == null) {
                storeEnded(family.ended);
            } else if (!family.ended.getAndSet(true)) {
                family.users.decrementAndGet();
            }
            exit();
        }
    }

    boolean hasEnded() {
        return family.ended.get();
    }

    /** Tells whether the store that this handle came from has been closed, without keeping that store reachable. */
    BooleanSupplier storeClosedFlag() {
        return family.parent == null ? family.ended::get : family.parent.storeClosedFlag();
    }

    ClosedException endedException() {
        return new ClosedException(family.endedMessage);
    }

    private static void storeEnded(AtomicBoolean ended) {
        if (!ended.getAndSet(true)) {
            Reaper.storeClosed();
        }
    }

    private static void free(MemorySegment pointer) {
        if ((Integer) Downcall.CLOSE.invoke(pointer) != Status.OK) {
            ErrorHandler.take(); // Discard the error: there is no caller to report it to.
        }
    }
}
