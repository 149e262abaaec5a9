package org.hashkv.kafka;

import java.io.BufferedReader;
import java.io.IOException;
import java.io.InputStreamReader;
import java.nio.charset.StandardCharsets;
import java.time.Duration;
import java.util.Map;
import java.util.Properties;
import java.util.concurrent.CompletableFuture;
import java.util.concurrent.TimeUnit;
import java.util.concurrent.atomic.AtomicInteger;
import org.apache.kafka.clients.producer.ProducerInterceptor;
import org.apache.kafka.clients.producer.ProducerRecord;
import org.apache.kafka.clients.producer.RecordMetadata;
import org.apache.kafka.common.TopicPartition;
import org.apache.kafka.common.serialization.Serdes;
import org.apache.kafka.streams.KafkaStreams;
import org.apache.kafka.streams.KeyValue;
import org.apache.kafka.streams.StreamsBuilder;
import org.apache.kafka.streams.StreamsConfig;
import org.apache.kafka.streams.Topology;
import org.apache.kafka.streams.kstream.JoinWindows;
import org.apache.kafka.streams.kstream.Produced;
import org.apache.kafka.streams.processor.StateRestoreListener;
import wordcount.WordCount;

/** The word-count example as a process that reports what it does, and can be frozen with uncommitted state. */
public final class WordCountChild {
    /** A setting that runs a windowed join instead of the example. */
    static final String JOIN = "join";
    static final Duration JOIN_WINDOW = Duration.ofSeconds(5);

    /** The number of changelog records to send before freezing. A negative number means no limit. */
    private static final AtomicInteger allowance = new AtomicInteger(-1);

    private WordCountChild() {}

    /** Takes the broker, the state directory, and name=value settings. Without settings, runs the example as is. */
    public static void main(String[] arguments) throws IOException {
        CompletableFuture.delayedExecutor(10, TimeUnit.MINUTES).execute(() -> Runtime.getRuntime().halt(1));
        if (arguments.length == 2) {
            WordCount.main(arguments);
        } else {
            startInstrumented(arguments);
        }

        BufferedReader commands = new BufferedReader(new InputStreamReader(System.in, StandardCharsets.UTF_8));
        for (String command; (command = commands.readLine()) != null; ) {
            allowance.set(Integer.parseInt(command));
            System.out.println("armed");
        }
        // Standard input is closed, so the test process has exited.
        Runtime.getRuntime().halt(1);
    }

    private static void startInstrumented(String[] arguments) {
        Properties config = WordCount.config(arguments[0], arguments[1]);
        config.put(StreamsConfig.producerPrefix("interceptor.classes"), Freezer.class.getName());
        for (int i = 2; i < arguments.length; i++) {
            String[] setting = arguments[i].split("=", 2);
            config.put(setting[0], setting[1]);
        }
        KafkaStreams streams = new KafkaStreams(config.containsKey(JOIN) ? join() : WordCount.topology(), config);
        streams.setGlobalStateRestoreListener(new RestoreReporter());
        streams.start();
    }

    /** Counts each pair once. No record of the test is late, so the pairs do not depend on the order of arrival. */
    private static Topology join() {
        StreamsBuilder builder = new StreamsBuilder();
        builder.<String, String>stream("left")
                .join(builder.<String, String>stream("right"), (left, right) -> left + "+" + right,
                        JoinWindows.ofTimeDifferenceAndGrace(JOIN_WINDOW, Duration.ofMinutes(10)))
                .map((_, pair) -> KeyValue.pair(pair, 1L))
                .to("word-counts", Produced.with(Serdes.String(), Serdes.Long()));
        return builder.build();
    }

    /** Kafka writes to the store before it logs the change, so a thread stopped here has left an uncommitted write. */
    public static final class Freezer implements ProducerInterceptor<byte[], byte[]> {
        public Freezer() {}

        @Override
        public ProducerRecord<byte[], byte[]> onSend(ProducerRecord<byte[], byte[]> record) {
            if (record.topic().endsWith("-changelog") && allowance.getAndDecrement() == 0) {
                System.out.println("frozen");
                new CompletableFuture<Void>().join();
            }
            return record;
        }

        @Override
        public void onAcknowledgement(RecordMetadata metadata, Exception failure) {}

        @Override
        public void configure(Map<String, ?> config) {}

        @Override
        public void close() {}
    }

    private static final class RestoreReporter implements StateRestoreListener {
        @Override
        public void onRestoreStart(TopicPartition partition, String store, long start, long end) {
            System.out.println(start == 0 ? "restoring everything" : "restoring the tail");
        }

        @Override
        public void onBatchRestored(TopicPartition partition, String store, long end, long count) {}

        @Override
        public void onRestoreEnd(TopicPartition partition, String store, long count) {}
    }
}
