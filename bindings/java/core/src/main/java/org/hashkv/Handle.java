package org.hashkv;

import java.lang.foreign.MemorySegment;
import java.lang.ref.Reference;
import java.util.List;
import java.util.Map;
import java.util.concurrent.ConcurrentHashMap;
import java.util.concurrent.atomic.AtomicBoolean;
import java.util.concurrent.atomic.AtomicInteger;

/**
 * Owns a hashkv_db, which threads share and which must not be freed under a call.
 *
 * <p>Snapshots and transactions come and go by the million, so they count their calls and are freed as they end. The
 * calls on a store must not contend for a counter: closing only shuts it down, and the {@link Reaper} frees it.
 */
final class Handle {
    private static final int MAX_KEPT_NAMESPACES = 1024;

    private final MemorySegment pointer;
    private final Family family;
    private final Reaper.Claim claim;

    /** What a store, snapshot or transaction shares with the handles on its other namespaces. */
    private static final class Family {
        /** The calls in flight, and one more until the end. Null for a store. */
        final AtomicInteger users;
        final String endedMessage;
        final AtomicBoolean ended = new AtomicBoolean();
        final Map<String, Handle> namespaces = new ConcurrentHashMap<>();
        /** Where this came from: a forgotten store stays open for as long as anything of it is in use. */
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

    /** Takes charge of a store that has just been opened. */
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

    /** A namespace's handle cannot be closed, so asking for the same one again must take no more memory. */
    Handle namespace(String name) {
        MemorySegment self = enter();
        try (Scratch scratch = Scratch.borrow()) {
            // Also when a handle is at hand: this call creates a namespace that has been dropped since.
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

    /** Does nothing to the handle of a namespace. */
    void close() {
        if (this == family.head) {
            end(Downcall.SHUTDOWN);
        }
    }

    /** Makes a call that ends the whole family, whether or not it fails. Returns false if that is freed already. */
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
            ErrorHandler.take(); // Nobody is left to tell.
        }
    }
}
