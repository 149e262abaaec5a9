package wordcount;

import java.util.Arrays;
import java.util.Locale;
import java.util.Properties;
import org.apache.kafka.common.serialization.Serdes;
import org.apache.kafka.streams.KafkaStreams;
import org.apache.kafka.streams.StreamsBuilder;
import org.apache.kafka.streams.StreamsConfig;
import org.apache.kafka.streams.Topology;
import org.apache.kafka.streams.kstream.Materialized;
import org.apache.kafka.streams.kstream.Produced;
import org.hashkv.kafka.HashKVStores;

/** Counts the words of the topic "lines" into the topic "word-counts", exactly once. Start as many as you like. */
public final class WordCount {
    private WordCount() {}

    public static Topology topology() {
        StreamsBuilder builder = new StreamsBuilder();
        builder.<String, String>stream("lines")
                .filter((key, line) -> line != null)
                .flatMapValues(line -> Arrays.asList(line.toLowerCase(Locale.ROOT).split("(?U)\\W+")))
                .filter((key, word) -> !word.isEmpty())
                .groupBy((key, word) -> word)
                .count(Materialized.as(HashKVStores.keyValueStore("counts")))
                .toStream()
                .to("word-counts", Produced.with(Serdes.String(), Serdes.Long()));
        return builder.build();
    }

    public static Properties config(String bootstrapServers, String stateDirectory) {
        Properties config = new Properties();
        config.put(StreamsConfig.APPLICATION_ID_CONFIG, "word-count");
        config.put(StreamsConfig.BOOTSTRAP_SERVERS_CONFIG, bootstrapServers);
        config.put(StreamsConfig.STATE_DIR_CONFIG, stateDirectory);
        config.put(StreamsConfig.DEFAULT_KEY_SERDE_CLASS_CONFIG, Serdes.StringSerde.class);
        config.put(StreamsConfig.DEFAULT_VALUE_SERDE_CLASS_CONFIG, Serdes.StringSerde.class);
        config.put(StreamsConfig.PROCESSING_GUARANTEE_CONFIG, StreamsConfig.EXACTLY_ONCE_V2);
        config.put("enable.transactional.statestores", true);
        return config;
    }

    public static void main(String[] arguments) {
        if (arguments.length != 2) {
            System.err.println("usage: WordCount BOOTSTRAP_SERVERS STATE_DIRECTORY");
            System.exit(2);
        }
        KafkaStreams streams = new KafkaStreams(topology(), config(arguments[0], arguments[1]));
        Runtime.getRuntime().addShutdownHook(new Thread(streams::close));
        streams.start();
    }
}
