package org.hashkv.kafka;

import static org.apache.kafka.common.IsolationLevel.READ_UNCOMMITTED;

import java.util.Collection;
import java.util.Map;
import java.util.Optional;
import java.util.function.Consumer;
import java.util.function.Function;
import org.apache.kafka.clients.consumer.ConsumerRecord;
import org.apache.kafka.common.IsolationLevel;
import org.apache.kafka.common.TopicPartition;
import org.apache.kafka.streams.processor.ProcessorContext;
import org.apache.kafka.streams.processor.StateStore;
import org.apache.kafka.streams.processor.StateStoreContext;
import org.apache.kafka.streams.processor.internals.RecordBatchingStateRestoreCallback;
import org.apache.kafka.streams.query.Position;
import org.apache.kafka.streams.query.PositionBound;
import org.apache.kafka.streams.query.Query;
import org.apache.kafka.streams.query.QueryConfig;
import org.apache.kafka.streams.query.QueryResult;
import org.apache.kafka.streams.state.internals.StoreQueryUtils;
import org.hashkv.HashKVException;
import org.hashkv.Options;

/**
 * The lifecycle that all kinds of store share. Kafka may close a store, wipe its directory and initialize it again,
 * while queries from other threads still hold a reference to it.
 */
final class Backend implements StateStore {
    private final String name;
    private final Layout layout;
    private final Options options;
    private final Optional<String> builder = Wrapping.callingBuilder();
    // All are set under this object's monitor.
    private StateStoreContext context;
    private StoreMetrics metrics;
    private volatile Storage current;

    Backend(String name, Layout layout, Options options) {
        this.name = name;
        this.layout = layout;
        this.options = options;
    }

    @Override
    public synchronized void init(StateStoreContext storeContext, StateStore root) {
        current = Storage.open(Settings.of(name, layout, options, storeContext, Wrapping.of(name, root, builder)));
        context = storeContext;
        metrics = new StoreMetrics(storeContext, name);
        try {
            metrics.publish(current);
            storeContext.register(root, (RecordBatchingStateRestoreCallback) this::restore);
        } catch (RuntimeException e) {
            close();
            throw e;
        }
    }

    /** Kafka 3.9 also has this overload, and calls it when a decorator implements only this one. */
    @SuppressWarnings("deprecation")
    public void init(ProcessorContext processorContext, StateStore root) {
        if (!(processorContext instanceof StateStoreContext storeContext)) {
            throw new UnsupportedOperationException("initialize store " + name + " with a StateStoreContext");
        }
        init(storeContext, root);
    }

    private void restore(Collection<ConsumerRecord<byte[], byte[]>> records) {
        change(storage -> storage.restore(records));
    }

    /** Writes a key, given in the changelog's format. A null value deletes it. */
    void write(byte[] key, byte[] value) {
        change(storage -> {
            if (storage.write(key, value)) {
                StoreQueryUtils.updatePosition(storage.position(READ_UNCOMMITTED), context);
            } else if (value != null) {
                metrics.recordExpiredWrite();
            }
        });
    }

    @Override
    public void commit(Map<TopicPartition, Long> changelogOffsets) {
        change(storage -> storage.commit(changelogOffsets));
    }

    /** Kafka before 4.3 commits by calling this. So does a decorator that was written for those releases. */
    @Override
    @SuppressWarnings("deprecation")
    public void flush() {
        change(Storage::flush);
    }

    @Override
    public Long committedOffset(TopicPartition partition) {
        return withStorage(storage -> storage.committedOffset(partition));
    }

    @Override
    @SuppressWarnings("deprecation") // Kafka has deprecated this method, but still calls it.
    public boolean managesOffsets() {
        return true;
    }

    /** Kafka uses this to commit early when its stores buffer too many bytes. */
    @Override
    public long approximateNumUncommittedBytes() {
        Storage storage = current;
        return storage == null ? 0 : storage.pendingBytes();
    }

    /** Returns the live position and not a copy, because Kafka calls this on every logged write. */
    @Override
    public synchronized Position getPosition() {
        return current == null ? Position.emptyPosition() : current.position(READ_UNCOMMITTED);
    }

    /** Answers an interactive query with the read methods of {@code store}, which wraps this backend. */
    synchronized <R> QueryResult<R> query(StateStore store, Query<R> query, PositionBound bound, QueryConfig config) {
        IsolationLevel level = KafkaVersion.HAS_TRANSACTIONAL_STORES ? config.getIsolationLevel() : READ_UNCOMMITTED;
        Position position = current == null ? Position.emptyPosition() : current.position(level);
        return StoreQueryUtils.handleBasicQueries(query, bound, config, store, position, context);
    }

    @Override
    public String name() {
        return name;
    }

    @Override
    public boolean persistent() {
        return true;
    }

    @Override
    public boolean isOpen() {
        Storage storage = current;
        return storage != null && storage.isOpen();
    }

    @Override
    public synchronized void close() {
        if (isOpen()) {
            metrics.withdraw();
            current.close();
        }
    }

    /** Runs an action under the store's lock, and throws if the store is closed. */
    synchronized <T> T withStorage(Function<Storage, T> action) {
        if (!isOpen()) {
            throw Storage.closed(name);
        }
        try {
            return action.apply(current);
        } catch (HashKVException e) {
            throw current.failure(e);
        }
    }

    private void change(Consumer<Storage> action) {
        withStorage(storage -> {
            action.accept(storage);
            return null;
        });
    }
}
