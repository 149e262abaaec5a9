package org.hashkv.kafka;

import static org.apache.kafka.common.IsolationLevel.READ_UNCOMMITTED;

import java.util.Collection;
import java.util.List;
import java.util.Map;
import java.util.Objects;
import java.util.Optional;
import java.util.function.Consumer;
import java.util.function.Function;
import org.apache.kafka.clients.consumer.ConsumerRecord;
import org.apache.kafka.common.IsolationLevel;
import org.apache.kafka.common.TopicPartition;
import org.apache.kafka.common.utils.Bytes;
import org.apache.kafka.streams.KeyValue;
import org.apache.kafka.streams.processor.StateStore;
import org.apache.kafka.streams.processor.StateStoreContext;
import org.apache.kafka.streams.processor.internals.RecordBatchingStateRestoreCallback;
import org.apache.kafka.streams.query.Position;
import org.apache.kafka.streams.query.PositionBound;
import org.apache.kafka.streams.query.Query;
import org.apache.kafka.streams.query.QueryConfig;
import org.apache.kafka.streams.query.QueryResult;
import org.apache.kafka.streams.state.KeyValueStore;
import org.apache.kafka.streams.state.ReadOnlyKeyValueStore;
import org.apache.kafka.streams.state.TimestampedBytesStore;
import org.apache.kafka.streams.state.internals.StoreQueryUtils;
import org.hashkv.HashKVException;
import org.hashkv.Options;

/**
 * The store as Kafka sees it. Kafka may close it, wipe its directory and initialize it again, while queries from other
 * threads hold on to it. Without the {@link TimestampedBytesStore} marker, a table would lose its timestamps.
 */
final class HashKVStore extends StoreView implements KeyValueStore<Bytes, byte[]>, TimestampedBytesStore {
    private final String name;
    private final Options options;
    private final Optional<String> builder = Wrapping.callingBuilder();
    // Both are set under this object's monitor.
    private StateStoreContext context;
    private volatile Storage current;

    HashKVStore(String name, Options options) {
        super(READ_UNCOMMITTED);
        this.name = name;
        this.options = options;
    }

    @Override
    public synchronized void init(StateStoreContext storeContext, StateStore root) {
        current = Storage.open(Settings.of(name, storeContext, Wrapping.of(root, builder)), options);
        context = storeContext;
        try {
            storeContext.register(root, (RecordBatchingStateRestoreCallback) this::restore);
        } catch (RuntimeException e) {
            close();
            throw e;
        }
    }

    private void restore(Collection<ConsumerRecord<byte[], byte[]>> records) {
        change(storage -> storage.restore(records));
    }

    @Override
    public void put(Bytes key, byte[] value) {
        Objects.requireNonNull(key, "key");
        change(storage -> {
            storage.write(key.get(), value);
            StoreQueryUtils.updatePosition(storage.position(READ_UNCOMMITTED), context);
        });
    }

    @Override
    public synchronized byte[] putIfAbsent(Bytes key, byte[] value) {
        byte[] previous = get(key);
        if (previous == null && value != null) {
            put(key, value);
        }
        return previous;
    }

    @Override
    public synchronized void putAll(List<KeyValue<Bytes, byte[]>> entries) {
        entries.forEach(entry -> Objects.requireNonNull(entry.key, "key"));
        entries.forEach(entry -> put(entry.key, entry.value));
    }

    @Override
    public synchronized byte[] delete(Bytes key) {
        byte[] previous = get(key);
        put(key, null);
        return previous;
    }

    @Override
    public void commit(Map<TopicPartition, Long> changelogOffsets) {
        change(storage -> storage.commit(changelogOffsets));
    }

    /** What a commit turns into on its way through a decorator that was written for an older Kafka. */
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
    @SuppressWarnings("deprecation") // Deprecated since it will one day be true of every store; until then it is asked.
    public boolean managesOffsets() {
        return true;
    }

    /** Kafka commits early when its stores hold too much. */
    @Override
    public long approximateNumUncommittedBytes() {
        Storage storage = current;
        return storage == null ? 0 : storage.pendingBytes();
    }

    /** Called on every logged write, so it copies nothing. */
    @Override
    public synchronized Position getPosition() {
        return current == null ? Position.emptyPosition() : current.position(READ_UNCOMMITTED);
    }

    @Override
    public synchronized <R> QueryResult<R> query(Query<R> query, PositionBound bound, QueryConfig config) {
        Position position = current == null ? Position.emptyPosition() : current.position(config.getIsolationLevel());
        return StoreQueryUtils.handleBasicQueries(query, bound, config, this, position, context);
    }

    @Override
    public ReadOnlyKeyValueStore<Bytes, byte[]> readOnly(IsolationLevel level) {
        return new StoreView(Objects.requireNonNull(level, "level")) {
            @Override
            <T> T withStorage(Function<Storage, T> action) {
                return HashKVStore.this.withStorage(action);
            }
        };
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
            current.close();
        }
    }

    @Override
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
