package org.hashkv.kafka;

import java.util.Objects;
import org.apache.kafka.common.IsolationLevel;
import org.apache.kafka.common.utils.Bytes;
import org.apache.kafka.streams.processor.StateStore;
import org.apache.kafka.streams.query.PositionBound;
import org.apache.kafka.streams.query.Query;
import org.apache.kafka.streams.query.QueryConfig;
import org.apache.kafka.streams.query.QueryResult;
import org.apache.kafka.streams.state.internals.WrappedStateStore;

/**
 * A store that reads at one isolation level. The superclass forwards to the backend whichever StateStore methods this
 * release of Kafka has.
 */
abstract class AbstractStore extends WrappedStateStore<StateStore, Bytes, byte[]> {
    final Backend backend;
    final IsolationLevel level;

    AbstractStore(Backend backend, IsolationLevel level) {
        super(backend);
        this.backend = backend;
        this.level = Objects.requireNonNull(level, "level");
    }

    @Override
    @SuppressWarnings("deprecation")
    public void flush() {
        backend.flush();
    }

    @Override
    public <R> QueryResult<R> query(Query<R> query, PositionBound bound, QueryConfig config) {
        return backend.query(this, query, bound, config);
    }
}
