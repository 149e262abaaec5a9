package org.hashkv.kafka;

import java.time.Duration;
import org.apache.kafka.common.serialization.Serdes;
import org.apache.kafka.streams.StreamsBuilder;
import org.apache.kafka.streams.Topology;
import org.apache.kafka.streams.kstream.EmitStrategy;
import org.apache.kafka.streams.kstream.JoinWindows;
import org.apache.kafka.streams.kstream.KGroupedStream;
import org.apache.kafka.streams.kstream.KStream;
import org.apache.kafka.streams.kstream.KTable;
import org.apache.kafka.streams.kstream.Materialized;
import org.apache.kafka.streams.kstream.SessionWindows;
import org.apache.kafka.streams.kstream.SlidingWindows;
import org.apache.kafka.streams.kstream.Suppressed;
import org.apache.kafka.streams.kstream.TimeWindows;

/** Topologies from the topics "left" and "right" to "output", none of which names a kind of store. */
enum Shape {
    HOPPING, HOPPING_FINAL, SUPPRESSED, SLIDING, SLIDING_FINAL, SESSION, SESSION_FINAL,
    INNER_JOIN, LEFT_JOIN, OUTER_JOIN, FOREIGN_KEY_JOIN;

    private static final Duration SIZE = Duration.ofSeconds(30);
    private static final Duration GRACE = Duration.ofSeconds(20);

    Topology topology() {
        StreamsBuilder builder = new StreamsBuilder();
        KStream<String, String> left = builder.stream("left");
        KStream<String, String> right = builder.stream("right");
        KGroupedStream<String, String> grouped = left.groupByKey();
        TimeWindows hopping = TimeWindows.ofSizeAndGrace(SIZE, GRACE).advanceBy(Duration.ofSeconds(10));
        JoinWindows near = JoinWindows.ofTimeDifferenceAndGrace(SIZE, GRACE);
        EmitStrategy emit = name().endsWith("_FINAL") ? EmitStrategy.onWindowClose() : EmitStrategy.onWindowUpdate();
        KStream<?, ?> result = switch (this) {
            case HOPPING, HOPPING_FINAL ->
                    grouped.windowedBy(hopping).emitStrategy(emit).reduce(Shape::join).toStream();
            case SUPPRESSED -> grouped.windowedBy(hopping).count(Materialized.with(Serdes.String(), Serdes.Long()))
                    .suppress(Suppressed.untilWindowCloses(Suppressed.BufferConfig.unbounded())).toStream();
            case SLIDING, SLIDING_FINAL -> grouped.windowedBy(SlidingWindows.ofTimeDifferenceAndGrace(SIZE, GRACE))
                    .emitStrategy(emit).reduce(Shape::join).toStream();
            case SESSION, SESSION_FINAL -> grouped
                    .windowedBy(SessionWindows.ofInactivityGapAndGrace(Duration.ofSeconds(12), GRACE))
                    .emitStrategy(emit).reduce(Shape::join).toStream();
            case INNER_JOIN -> left.join(right, Shape::join, near);
            case LEFT_JOIN -> left.leftJoin(right, Shape::join, near);
            case OUTER_JOIN -> left.outerJoin(right, Shape::join, near);
            case FOREIGN_KEY_JOIN -> {
                KTable<String, String> rows = left.toTable();
                yield rows.leftJoin(right.toTable(), (String row) -> "k" + row.charAt(row.length() - 1), Shape::join)
                        .toStream();
            }
        };
        result.selectKey((key, _) -> key.toString()).mapValues(value -> String.valueOf(value)).to("output");
        return builder.build();
    }

    private static String join(String first, String second) {
        return first + "+" + second;
    }
}
