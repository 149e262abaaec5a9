package org.hashkv.spring;

import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertNull;
import static org.junit.jupiter.api.Assertions.assertThrows;
import static org.junit.jupiter.api.Assertions.assertTrue;

import java.math.BigDecimal;
import java.nio.charset.StandardCharsets;
import java.time.DayOfWeek;
import java.time.LocalDate;
import java.time.ZoneId;
import java.util.ArrayList;
import java.util.HashMap;
import java.util.LinkedHashMap;
import java.util.LinkedHashSet;
import java.util.List;
import java.util.Map;
import java.util.Optional;
import java.util.Set;
import java.util.UUID;
import org.junit.jupiter.api.Test;
import org.springframework.cache.interceptor.SimpleKey;

class KeysTest {
    private record Page(int number, Object filter) {}

    @Test
    void theStoredFormIsFixed() {
        assertEquals("SimpleKey(\"ann\",Long(7),null)", text(new SimpleKey("ann", 7L, null)));
        assertEquals("UUID(00000000-0000-0001-0000-000000000002)", text(new UUID(1, 2)));
        assertEquals("List(LocalDate(2024-02-29),enum java.time.DayOfWeek(MONDAY),byte[](01ff))",
                text(List.of(LocalDate.of(2024, 2, 29), DayOfWeek.MONDAY, new byte[] {1, -1})));
        assertEquals("record org.hashkv.spring.KeysTest$Page(number=Integer(2),filter=Map(\"a\"=Double(0.5)))",
                text(new Page(2, Map.of("a", 0.5))));
    }

    @Test
    void differentKeysHaveDifferentBytes() {
        Object[] keys = {
            1, 1L, (short) 1, (byte) 1, 1f, 1d, 0d, -0d, '1', "1", "Integer(1)", new BigDecimal("1"),
            new BigDecimal("1.0"), true, "true", null, "null", "", "?", "\ud800", "\ud801", "\\ud800", ZoneId.of("UTC"),
            SimpleKey.EMPTY, new SimpleKey("a", "b"), new SimpleKey("a\",\"b"), new SimpleKey(List.of("a", "b")),
            List.of(), Set.of(), Map.of(), Optional.empty(), Optional.of(1), new int[0], new long[0], new Object[0],
            new int[] {1}, new Integer[] {1}, "x".repeat(100_000), "x".repeat(100_001),
        };
        Map<String, Integer> seen = new HashMap<>();
        for (int index = 0; index < keys.length; index++) {
            String text = text(keys[index]);
            assertTrue(text.length() <= 1024);
            assertNull(seen.put(text, index), text);
        }
    }

    @Test
    void equalKeysHaveEqualBytes() {
        String word = "tea";
        assertEquals(text(new SimpleKey(word, word)), text(new SimpleKey(word, new String(word))));
        assertEquals(text(List.of(1, 2)), text(new ArrayList<>(List.of(1, 2))));
        assertEquals(text(new LinkedHashSet<>(List.of(1, 2))), text(new LinkedHashSet<>(List.of(2, 1))));
        assertEquals(text(new String[] {word}), text(new Object[] {word}));

        LinkedHashMap<String, Integer> map = new LinkedHashMap<>(Map.of("a", 1, "b", 2));
        assertEquals(text(map), text(map.reversed()));
    }

    @Test
    void aKeyWithoutAStableFormIsRefused() {
        Exception failure = assertThrows(IllegalArgumentException.class, () -> text(new SimpleKey(1, new Object())));
        assertTrue(failure.getMessage().startsWith("a java.lang.Object cannot be part of a cache key"));

        List<Object> cycle = new ArrayList<>();
        cycle.add(cycle);
        assertThrows(IllegalArgumentException.class, () -> text(cycle));
    }

    private static String text(Object key) {
        return new String(Keys.encode(key), StandardCharsets.UTF_8);
    }
}
