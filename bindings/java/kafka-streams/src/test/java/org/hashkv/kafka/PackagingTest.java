package org.hashkv.kafka;

import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertNotSame;
import static org.junit.jupiter.api.Assertions.assertTrue;

import java.io.File;
import java.lang.ref.Reference;
import java.lang.ref.WeakReference;
import java.net.URL;
import java.net.URLClassLoader;
import java.nio.file.Files;
import java.nio.file.Path;
import java.util.concurrent.TimeUnit;
import java.util.spi.ToolProvider;
import java.util.stream.Collectors;
import java.util.stream.Stream;
import org.apache.kafka.clients.producer.Producer;
import org.apache.kafka.clients.producer.ProducerRecord;
import org.apache.kafka.common.serialization.Serdes;
import org.apache.kafka.streams.state.KeyValueBytesStoreSupplier;
import org.apache.kafka.streams.state.KeyValueStore;
import org.apache.kafka.streams.state.Stores;
import org.hashkv.HashKV;
import org.junit.jupiter.api.Test;
import org.junit.jupiter.api.io.TempDir;

/** Uses the jar as an application would: on the module path, in a container, and with an older Kafka. */
class PackagingTest {
    private static final Path JAR = Path.of(System.getProperty("test.jar"));
    private static final URL CORE = HashKV.class.getProtectionDomain().getCodeSource().getLocation();
    private static final String LIBRARIES =
            "kafka-streams|kafka-clients|rocksdbjni|slf4j-api|jackson-databind|jackson-core|jackson-annotations";

    @TempDir Path directory;

    @Test
    void theExampleRunsAsAModule() throws Exception {
        String libraries = Stream.of(Jvm.CLASS_PATH.split(File.pathSeparator))
                .filter(jar -> jar.matches(".*/(" + LIBRARIES + ")-[\\d.]+\\.jar"))
                .collect(Collectors.joining(File.pathSeparator));
        String modules = String.join(File.pathSeparator, JAR.toString(), Path.of(CORE.toURI()).toString(), libraries);
        Path classes = directory.resolve("classes");
        compile("-p", modules, "-d", classes, "src/example/java/wordcount/WordCount.java",
                Files.writeString(directory.resolve("module-info.java"), """
                        module app {
                            requires org.hashkv.kafka;
                            requires com.fasterxml.jackson.databind;
                        }
                        """));

        try (Broker broker = new Broker(directory.resolve("broker"));
                Producer<String, String> producer = broker.producer()) {
            broker.createTopic("lines", 1);
            broker.createTopic("word-counts", 1);
            producer.send(new ProducerRecord<>("lines", "hello"));
            Path output = directory.resolve("output");
            Process process = Jvm.start(output, "--enable-native-access=org.hashkv",
                    "-p", classes + File.pathSeparator + modules, "-m", "app/wordcount.WordCount",
                    broker.address(), directory.resolve("state"));
            try {
                Await.until("a word is counted", () -> !process.isAlive() || !broker.keys("word-counts").isEmpty());
                assertTrue(process.isAlive(), Files.readString(output));
            } finally {
                process.destroyForcibly().waitFor(30, TimeUnit.SECONDS);
            }
        }
    }

    /** The fake Kafka has only what the version check reads, which shows that the check runs first. */
    @Test
    void anOlderKafkaIsRefusedWithItsVersionInTheMessage() throws Exception {
        Path old = directory.resolve("old");
        compile("-d", old, Files.writeString(directory.resolve("StateStore.java"),
                "package org.apache.kafka.streams.processor; public interface StateStore { void flush(); }"));
        Path resources = Files.createDirectory(old.resolve("kafka"));
        Files.writeString(resources.resolve("kafka-streams-version.properties"), "version=3.8.1");

        String printed = Jvm.run(
                1, "-cp", old + File.pathSeparator + Jvm.CLASS_PATH, CreateSupplierProgram.class.getName());
        assertTrue(printed.contains("hashkv needs Kafka Streams 3.9 or later, but this is 3.8.1"), printed);
    }

    static final class CreateSupplierProgram {
        public static void main(String[] arguments) {
            HashKVStores.keyValueStore("store");
        }
    }

    @Test
    void anUndeployedApplicationIsReleased() throws Exception {
        Reference<ClassLoader> loader = deploy();
        Await.until("the class loader is collected", () -> {
            System.gc();
            return loader.refersTo(null);
        });
    }

    private Reference<ClassLoader> deploy() throws Exception {
        ClassLoader withoutHashKV = new ClassLoader(getClass().getClassLoader()) {
            @Override
            protected Class<?> loadClass(String name, boolean resolve) throws ClassNotFoundException {
                if (name.startsWith("org.hashkv.")) {
                    throw new ClassNotFoundException(name);
                }
                return super.loadClass(name, resolve);
            }
        };
        try (URLClassLoader loader = new URLClassLoader(new URL[] {JAR.toUri().toURL(), CORE}, withoutHashKV)) {
            Class<?> stores = loader.loadClass(HashKVStores.class.getName());
            assertNotSame(HashKVStores.class, stores);
            var supplier = (KeyValueBytesStoreSupplier)
                    stores.getMethod("keyValueStore", String.class).invoke(null, Task.STORE);
            KeyValueStore<String, String> store = Stores
                    .keyValueStoreBuilder(supplier, Serdes.String(), Serdes.String()).withLoggingDisabled().build();
            Task.init(store, Task.context(directory, Guarantee.TRANSACTIONAL, true));
            store.put("a", "1");
            assertEquals(1, Task.drain(store.all()).size());
            store.close();
            return new WeakReference<>(loader);
        }
    }

    private static void compile(Object... arguments) {
        String[] words = Stream.of(arguments).map(Object::toString).toArray(String[]::new);
        assertEquals(0, ToolProvider.findFirst("javac").orElseThrow().run(System.out, System.err, words));
    }
}
