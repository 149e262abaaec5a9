package org.hashkv;

import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertFalse;
import static org.junit.jupiter.api.Assertions.assertThrows;
import static org.junit.jupiter.api.Assertions.assertTrue;

import com.google.common.collect.testing.ConcurrentMapTestSuiteBuilder;
import com.google.common.collect.testing.TestStringMapGenerator;
import com.google.common.collect.testing.features.CollectionFeature;
import com.google.common.collect.testing.features.CollectionSize;
import com.google.common.collect.testing.features.MapFeature;
import java.time.Duration;
import java.util.Collections;
import java.util.Map;
import java.util.concurrent.ConcurrentMap;
import java.util.stream.Stream;
import junit.framework.TestCase;
import junit.framework.TestSuite;
import org.junit.jupiter.api.DynamicTest;
import org.junit.jupiter.api.Test;
import org.junit.jupiter.api.TestFactory;

class MapViewTest extends StoreFixture {
    @TestFactory
    Stream<DynamicTest> guavaSuite() {
        TestStringMapGenerator generator = new TestStringMapGenerator() {
            @Override
            protected Map<String, String> create(Map.Entry<String, String>[] entries) {
                Map<String, String> map = db.asMap(Codec.TEXT, Codec.TEXT);
                map.clear();
                Stream.of(entries).forEach(entry -> map.put(entry.getKey(), entry.getValue()));
                return map;
            }
        };
        return cases(ConcurrentMapTestSuiteBuilder.using(generator)
                .named("asMap")
                .withFeatures(MapFeature.GENERAL_PURPOSE, CollectionFeature.SUPPORTS_ITERATOR_REMOVE)
                .withFeatures(CollectionSize.ANY)
                .createTestSuite());
    }

    private static Stream<DynamicTest> cases(junit.framework.Test test) {
        return test instanceof TestSuite suite
                ? Collections.list(suite.tests()).stream().flatMap(MapViewTest::cases)
                : Stream.of(DynamicTest.dynamicTest(test.toString(), ((TestCase) test)::runBare));
    }

    @Test
    void mergeIsAtomicAndAgreesWithIncrement() throws Exception {
        ConcurrentMap<String, Long> counts = db.asMap(Codec.TEXT, Codec.LONG);
        Threads.run(Thread.ofPlatform(), 4, _ -> {
            for (int i = 0; i < 2000; i++) {
                counts.merge("key", 1L, Long::sum);
                db.increment(KEY, 1);
            }
        });
        assertEquals(16_000, counts.get("key"));
    }

    @Test
    void computeTerminatesForNonCanonicalEncodingsAndValuesWithoutEquals() {
        db.put(KEY, bytes("007"));
        assertEquals(8, db.asMap(Codec.TEXT, Codec.LONG).merge("key", 1L, Long::sum));
        Codec<StringBuilder> builders = Codec.of(StoreFixture::bytes, bytes -> new StringBuilder(text(bytes)));
        db.asMap(Codec.TEXT, builders).compute("key", (_, old) -> new StringBuilder(old).append('!'));
        assertEquals("8!", text(db.get(KEY)));
    }

    @Test
    void everyWriteSetsTheTtlOfTheMap() {
        Duration ttl = Duration.ofHours(1);
        ConcurrentMap<String, Long> map = db.asMap(Codec.TEXT, Codec.LONG, ttl);
        Stream.<Runnable>of(
                () -> map.put("key", 2L),
                () -> map.putAll(Map.of("key", 2L)),
                () -> map.replace("key", 1L, 2L),
                () -> map.merge("key", 1L, Long::sum),
                () -> map.entrySet().forEach(entry -> entry.setValue(2L))).forEach(write -> {
                    db.put(KEY, bytes(1));
                    write.run();
                    assertEquals(2, map.get("key"));
                    assertTrue(db.ttl(KEY).orElseThrow().compareTo(ttl) <= 0);
                });
        assertEquals(2, map.remove("key"));
        assertThrows(InvalidArgumentException.class, () -> db.asMap(Codec.TEXT, Codec.LONG, Duration.ZERO));
    }

    @Test
    void arraysCompareByContent() {
        ConcurrentMap<byte[], byte[]> map = db.asMap(Codec.BYTES, Codec.BYTES);
        map.put(bytes("a"), bytes("b"));
        assertTrue(map.containsValue(bytes("b")));
        assertFalse(map.remove(bytes("a"), bytes("c")));
        assertTrue(map.values().remove(bytes("b")));
        assertTrue(map.isEmpty());
    }

    @Test
    void invalidUnicodeIsRefusedWithoutLosingData() {
        ConcurrentMap<String, String> map = db.asMap(Codec.TEXT, Codec.TEXT);
        map.put("😀", "\0");
        assertEquals(Map.of("😀", "\0"), map);
        assertThrows(InvalidArgumentException.class, () -> map.put("\ud83d", "half"));
        db.put(KEY, new byte[] {(byte) 0xff});
        assertThrows(InvalidArgumentException.class, () -> map.remove("key"));
        assertTrue(db.contains(KEY));
    }
}
