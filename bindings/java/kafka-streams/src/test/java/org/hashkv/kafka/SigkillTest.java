package org.hashkv.kafka;

import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertFalse;
import static org.junit.jupiter.api.Assertions.assertNull;
import static org.junit.jupiter.api.Assertions.assertTrue;

import java.io.IOException;
import java.io.UncheckedIOException;
import java.nio.file.Files;
import java.nio.file.Path;
import java.time.Duration;
import java.util.ArrayList;
import java.util.HashMap;
import java.util.List;
import java.util.Map;
import java.util.Random;
import java.util.concurrent.TimeUnit;
import java.util.concurrent.atomic.AtomicReference;
import java.util.stream.Collectors;
import java.util.stream.IntStream;
import java.util.stream.Stream;
import org.apache.kafka.clients.consumer.Consumer;
import org.apache.kafka.clients.consumer.ConsumerRecord;
import org.apache.kafka.clients.producer.Producer;
import org.apache.kafka.clients.producer.ProducerRecord;
import org.apache.kafka.common.TopicPartition;
import org.junit.jupiter.api.AfterEach;
import org.junit.jupiter.api.BeforeEach;
import org.junit.jupiter.api.Test;
import org.junit.jupiter.api.io.TempDir;
import org.junit.jupiter.params.ParameterizedTest;
import org.junit.jupiter.params.provider.MethodSource;

/** A word count and a join against a real broker, in processes that die with uncommitted writes in their stores. */
class SigkillTest {
    private static final int PARTITIONS = 2;
    private static final int BATCH = 500;
    private static final int KILLED_BY_SIGKILL = 128 + 9;

    @TempDir Path directory;
    private Broker broker;
    private Producer<String, String> producer;
    private Consumer<String, Long> consumer;
    private final List<Process> processes = new ArrayList<>();
    private final AtomicReference<Exception> sendError = new AtomicReference<>();
    private final Random random = new Random(9);
    private final Map<String, Long> sent = new HashMap<>();
    private final Map<String, Long> counted = new HashMap<>();
    private final List<ProducerRecord<String, String>> events = new ArrayList<>();
    private final long startTime = System.currentTimeMillis() - Duration.ofMinutes(10).toMillis();
    private Runnable input = this::sendLines;

    @BeforeEach
    void startBroker() throws Exception {
        broker = new Broker(directory.resolve("broker"));
        broker.createTopic("lines", PARTITIONS);
        broker.createTopic("word-counts", 1);
        producer = broker.producer();
        consumer = broker.consumer();
        consumer.assign(List.of(new TopicPartition("word-counts", 0)));
    }

    @AfterEach
    void stopEverything() throws InterruptedException {
        for (Process process : processes) {
            process.destroyForcibly().waitFor(30, TimeUnit.SECONDS);
        }
        try (Broker _ = broker; var _ = producer; var _ = consumer) {
            processes.clear();
        }
    }

    static Stream<Boolean> transactional() {
        return KafkaVersion.HAS_TRANSACTIONAL_STORES ? Stream.of(true, false) : Stream.of(false);
    }

    @ParameterizedTest(name = "transactional stores: {0}")
    @MethodSource("transactional")
    void countsAreExact(boolean transactional) throws Exception {
        killAndRebalance(transactional);
    }

    @ParameterizedTest(name = "transactional stores: {0}")
    @MethodSource("transactional")
    void aWindowedJoinIsExact(boolean transactional) throws Exception {
        broker.createTopic("left", PARTITIONS);
        broker.createTopic("right", PARTITIONS);
        input = this::sendEvents;
        killAndRebalance(transactional,
                WordCountChild.JOIN + "=true", "dsl.store.suppliers.class=" + HashKVDslStoreSuppliers.class.getName());
    }

    private void killAndRebalance(boolean transactional, String... more) throws Exception {
        List<String> settings = new ArrayList<>(List.of("enable.transactional.statestores=" + transactional,
                "statestore.cache.max.bytes=0",
                "session.timeout.ms=3000", "heartbeat.interval.ms=300", "transaction.timeout.ms=5000"));
        settings.addAll(List.of(more));
        Application first = new Application("first", settings);
        input.run();
        awaitExactCounts();

        // Run one process only. Another could overwrite the uncommitted keys through the changelog and hide a bug.
        first.killMidStream();
        first = new Application("first", settings);
        awaitExactCounts();
        assertTrue(first.said(transactional ? "restoring the tail" : "restoring everything"));
        assertFalse(first.said(transactional ? "restoring everything" : "restoring the tail"));

        Application second = new Application("second", settings);
        Await.until("the second process has taken over a store", () -> second.said("restoring everything"));
        second.killMidStream();
        input.run();
        awaitExactCounts();
    }

    @Test
    void theExampleRunsAsShipped() throws IOException {
        send(new ProducerRecord<>("lines", "Hello, wide wörld!"));
        sent.putAll(Map.of("hello", 1L, "wide", 1L, "wörld", 1L));
        new Application("example", List.of());
        awaitExactCounts();
    }

    /** Keeps the error of a failed send, so that lost input is not taken for a fault of the store. */
    private void send(ProducerRecord<String, String> record) {
        producer.send(record, (_, error) -> sendError.compareAndSet(null, error));
    }

    private void sendLines() {
        for (int i = 0; i < BATCH; i++) {
            List<String> words = IntStream.range(0, 5).mapToObj(_ -> "word" + random.nextInt(300)).toList();
            words.forEach(word -> sent.merge(word, 1L, Long::sum));
            String line = words.stream().collect(Collectors.joining(" ", "", "."));
            send(new ProducerRecord<>("lines", i % PARTITIONS, null, line));
        }
        producer.flush();
    }

    /** Sends events out of order. Timestamps are unique, because equal ones collide in the changelog on restart. */
    private void sendEvents() {
        for (int i = 0; i < BATCH; i++) {
            int number = events.size();
            ProducerRecord<String, String> event = new ProducerRecord<>(random.nextBoolean() ? "left" : "right", null,
                    startTime + 200L * (number ^ 0b101101), "key" + random.nextInt(10), "event" + number);
            for (ProducerRecord<String, String> other : events) {
                if (other.key().equals(event.key()) && !other.topic().equals(event.topic())
                        && Math.abs(other.timestamp() - event.timestamp()) <= WordCountChild.JOIN_WINDOW.toMillis()) {
                    boolean isLeft = event.topic().equals("left");
                    sent.put((isLeft ? event : other).value() + "+" + (isLeft ? other : event).value(), 1L);
                }
            }
            events.add(event);
            send(event);
        }
        producer.flush();
    }

    /** Without a cache, each word's counts are 1, 2, 3, and so on. A surviving aborted write shows as a gap. */
    private void awaitExactCounts() {
        Await.until("every word is counted", () -> {
            assertNull(sendError.get(), "the test's input did not reach the broker");
            for (ConsumerRecord<String, Long> record : consumer.poll(Duration.ofMillis(50))) {
                assertEquals(counted.merge(record.key(), 1L, Long::sum), record.value(), record.key());
            }
            return counted.equals(sent);
        });
    }

    private final class Application {
        private final Process process;
        private final Path output;

        Application(String name, List<String> settings) throws IOException {
            output = Files.createTempFile(directory, name, ".out");
            List<String> command = new ArrayList<>(List.of("-Djava.io.tmpdir=" + directory, "-cp", Jvm.CLASS_PATH,
                    WordCountChild.class.getName(), broker.address(), directory.resolve(name).toString()));
            command.addAll(settings);
            process = Jvm.start(output, command.toArray());
            processes.add(process);
        }

        boolean said(String line) {
            try {
                List<String> lines = Files.readAllLines(output);
                assertTrue(process.isAlive(), () -> String.join("\n", lines));
                return lines.contains(line);
            } catch (IOException e) {
                throw new UncheckedIOException(e);
            }
        }

        void killMidStream() throws IOException, InterruptedException {
            process.outputWriter().append("50\n").flush();
            Await.until("the process is ready to freeze", () -> said("armed"));
            input.run();
            Await.until("the process freezes", () -> said("frozen"));
            assertTrue(process.destroyForcibly().waitFor(30, TimeUnit.SECONDS));
            assertEquals(KILLED_BY_SIGKILL, process.exitValue());
        }
    }
}
