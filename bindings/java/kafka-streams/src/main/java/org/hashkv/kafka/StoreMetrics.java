package org.hashkv.kafka;

import java.util.Map;
import java.util.function.DoubleSupplier;
import org.apache.kafka.common.MetricName;
import org.apache.kafka.common.metrics.MeasurableStat;
import org.apache.kafka.common.metrics.MetricConfig;
import org.apache.kafka.common.metrics.Sensor;
import org.apache.kafka.streams.processor.StateStoreContext;
import org.apache.kafka.streams.processor.internals.metrics.StreamsMetricsImpl;
import org.apache.kafka.streams.processor.internals.metrics.TaskMetrics;
import org.hashkv.HashKVException;
import org.slf4j.Logger;
import org.slf4j.LoggerFactory;

/** Publishes an open store's statistics as Kafka metrics. */
final class StoreMetrics {
    private static final Logger LOG = LoggerFactory.getLogger(StoreMetrics.class);
    private static final String GROUP = "stream-state-metrics";

    private final StateStoreContext context;
    private final String store;
    private final String task;
    private final String thread = Thread.currentThread().getName();
    private Sensor sensor;

    StoreMetrics(StateStoreContext context, String store) {
        this.context = context;
        this.store = store;
        task = context.taskId().toString();
    }

    void publish(Storage storage) {
        String name = String.join("/", "hashkv", thread, task, store);
        sensor = context.metrics().addSensor(name, Sensor.RecordingLevel.INFO);
        add("hashkv-keys", "The number of keys, windows or sessions on disk", storage::countEntries);
        add("hashkv-disk-bytes", "The size of the store on disk", () -> storage.stats().diskBytes());
        add("hashkv-garbage-bytes", "The bytes that compaction can win back", () -> storage.stats().deadBytes());
        add("hashkv-index-bytes", "The native memory that the index takes", () -> storage.stats().indexBytes());
    }

    private void add(String name, String description, DoubleSupplier figure) {
        Map<String, String> tags = Map.of("thread-id", thread, "task-id", task, "hashkv-state-id", store);
        sensor.add(new MetricName(name, GROUP, description, tags), new Gauge(figure));
    }

    void withdraw() {
        if (sensor != null) {
            context.metrics().removeSensor(sensor);
        }
    }

    /** Counts a write to an expired window in the dropped-records metric, as the built-in stores do. */
    void recordExpiredWrite() {
        LOG.warn("Store {} skips a window that is older than its retention", store);
        if (context.metrics() instanceof StreamsMetricsImpl metrics) {
            TaskMetrics.droppedRecordsSensor(Thread.currentThread().getName(), task, metrics).record();
        }
    }

    /**
     * A metric that must not take the store's lock. Kafka reads it under the sensor's lock, and closing the store takes
     * the sensor's lock while it holds the store's, so that could deadlock.
     */
    private record Gauge(DoubleSupplier figure) implements MeasurableStat {
        @Override
        public double measure(MetricConfig config, long nowMs) {
            try {
                return figure.getAsDouble();
            } catch (HashKVException closedOrFailed) {
                return Double.NaN;
            }
        }

        @Override
        public void record(MetricConfig config, double value, long nowMs) {}
    }
}
