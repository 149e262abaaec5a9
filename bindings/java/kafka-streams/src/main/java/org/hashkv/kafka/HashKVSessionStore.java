package org.hashkv.kafka;

import java.util.Objects;
import org.apache.kafka.common.IsolationLevel;
import org.apache.kafka.common.utils.Bytes;
import org.apache.kafka.streams.kstream.Windowed;
import org.apache.kafka.streams.kstream.internals.SessionWindow;
import org.apache.kafka.streams.state.KeyValueIterator;
import org.apache.kafka.streams.state.ReadOnlySessionStore;
import org.apache.kafka.streams.state.SessionStore;

/** A session store. */
final class HashKVSessionStore extends SegmentedStore implements SessionStore<Bytes, byte[]> {
    HashKVSessionStore(Backend backend, Segments segments, IsolationLevel level) {
        super(backend, segments, level);
    }

    @Override
    public void put(Windowed<Bytes> session, byte[] aggregate) {
        backend.write(KeyFormat.session(session.key(), session.window().start(), session.window().end()), aggregate);
    }

    @Override
    public void remove(Windowed<Bytes> session) {
        put(session, null);
    }

    @Override
    public byte[] fetchSession(Bytes key, long start, long end) {
        return get(KeyFormat.session(Objects.requireNonNull(key, "key"), start, end));
    }

    /**
     * Finds the sessions that have closed. It ignores the retention limit, because a jump in stream time may have moved
     * them past it before they were emitted.
     */
    @Override
    public KeyValueIterator<Windowed<Bytes>, byte[]> findSessions(long earliestEnd, long latestEnd) {
        return backend.withStorage(storage -> scanSegments(storage, new Range(null, null, earliestEnd, latestEnd),
                segments.timeOrdered() ? Order.TIME : Order.KEY, HashKVSessionStore::windowed));
    }

    @Override
    public KeyValueIterator<Windowed<Bytes>, byte[]> findSessions(Bytes key, long earliestEnd, long latestStart) {
        return findSessions(Objects.requireNonNull(key, "key"), key, earliestEnd, latestStart);
    }

    @Override
    public KeyValueIterator<Windowed<Bytes>, byte[]> backwardFindSessions(
            Bytes key, long earliestEnd, long latestStart) {
        return backwardFindSessions(Objects.requireNonNull(key, "key"), key, earliestEnd, latestStart);
    }

    @Override
    public KeyValueIterator<Windowed<Bytes>, byte[]> findSessions(
            Bytes keyFrom, Bytes keyTo, long earliestEnd, long latestStart) {
        return find(keyFrom, keyTo, earliestEnd, latestStart, Order.KEY);
    }

    @Override
    public KeyValueIterator<Windowed<Bytes>, byte[]> backwardFindSessions(
            Bytes keyFrom, Bytes keyTo, long earliestEnd, long latestStart) {
        return find(keyFrom, keyTo, earliestEnd, latestStart, Order.KEY_REVERSED);
    }

    @Override
    public KeyValueIterator<Windowed<Bytes>, byte[]> fetch(Bytes key) {
        return findSessions(key, 0, Long.MAX_VALUE);
    }

    @Override
    public KeyValueIterator<Windowed<Bytes>, byte[]> backwardFetch(Bytes key) {
        return backwardFindSessions(key, 0, Long.MAX_VALUE);
    }

    @Override
    public KeyValueIterator<Windowed<Bytes>, byte[]> fetch(Bytes keyFrom, Bytes keyTo) {
        return findSessions(keyFrom, keyTo, 0, Long.MAX_VALUE);
    }

    @Override
    public KeyValueIterator<Windowed<Bytes>, byte[]> backwardFetch(Bytes keyFrom, Bytes keyTo) {
        return backwardFindSessions(keyFrom, keyTo, 0, Long.MAX_VALUE);
    }

    @Override
    public ReadOnlySessionStore<Bytes, byte[]> readOnly(IsolationLevel isolation) {
        return new HashKVSessionStore(backend, segments, isolation);
    }

    private KeyValueIterator<Windowed<Bytes>, byte[]> find(
            Bytes keyFrom, Bytes keyTo, long earliestEnd, long latestStart, Order order) {
        return scan(new Range(keyFrom, keyTo, earliestEnd, Long.MAX_VALUE), order,
                stored -> KeyFormat.sessionStart(stored) <= latestStart ? windowed(stored) : null);
    }

    private static Windowed<Bytes> windowed(byte[] stored) {
        return new Windowed<>(KeyFormat.SESSION.key(stored),
                new SessionWindow(KeyFormat.sessionStart(stored), KeyFormat.SESSION.time(stored)));
    }
}
