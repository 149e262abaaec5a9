package org.hashkv;

import static org.junit.jupiter.api.Assertions.assertArrayEquals;
import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertThrows;

import java.math.BigInteger;
import java.util.ArrayList;
import java.util.Arrays;
import java.util.HexFormat;
import java.util.List;
import java.util.Random;
import java.util.UUID;
import org.junit.jupiter.api.Test;

class TupleTest {
    private static final long SEED = Long.parseLong(System.getenv().getOrDefault("HASHKV_SEED", "1"));
    private static final String REPLAY = "HASHKV_SEED=" + SEED;
    private static final HexFormat HEX = HexFormat.of();

    /** The expected bytes are the output of fdb.tuple.pack in the Python package foundationdb 8.0.0. */
    @Test
    void elementsMatchFoundationDb() {
        assertPacks("00", null);
        assertPacks("0100", new byte[0]);
        assertPacks("0100ffff00ff00", new byte[] {0, -1, 0});
        assertPacks("0200", "");
        assertPacks("026100ff6200", "a\0b");
        assertPacks("02c3a9f09f988000", "é😀");
        assertPacks("0500", List.of());
        assertPacks("0500ff0500ff0100ff0000150100", Arrays.asList(null, Arrays.asList(null, new byte[1]), 1L));
        assertPacks("0b00" + "00".repeat(255), powerOfTwo(2040, -1).negate());
        assertPacks("0bf6feffffffffffffffff", powerOfTwo(64, 0).negate());
        assertPacks("0bf70000000000000000", powerOfTwo(64, -1).negate());
        assertPacks("0c0000000000000001", powerOfTwo(64, -2).negate());
        assertPacks("0c7ffffffffffffffe", powerOfTwo(63, 1).negate());
        assertPacks("0c7fffffffffffffff", Long.MIN_VALUE);
        assertPacks("12feff", -256L);
        assertPacks("1300", -255L);
        assertPacks("13fe", -1L);
        assertPacks("14", 0L);
        assertPacks("1501", 1L);
        assertPacks("15ff", 255L);
        assertPacks("160100", 256L);
        assertPacks("1c7fffffffffffffff", Long.MAX_VALUE);
        assertPacks("1c8000000000000000", powerOfTwo(63, 0));
        assertPacks("1cfffffffffffffffe", powerOfTwo(64, -2));
        assertPacks("1d08ffffffffffffffff", powerOfTwo(64, -1));
        assertPacks("1d09010000000000000000", powerOfTwo(64, 0));
        assertPacks("1dff" + "ff".repeat(255), powerOfTwo(2040, -1));
        assertPacks("20403fffff", -1.5f);
        assertPacks("207fffffff", -0.0f);
        assertPacks("20bfc00000", 1.5f);
        assertPacks("21000fffffffffffff", Double.NEGATIVE_INFINITY);
        assertPacks("217fffffffffffffff", -0.0);
        assertPacks("218000000000000000", 0.0);
        assertPacks("21c0091eb851eb851f", 3.14);
        assertPacks("21fff8000000000000", Double.NaN);
        assertPacks("26", false);
        assertPacks("27", true);
        assertPacks("30f0112233445566778899aabbccddeeff", UUID.fromString("f0112233-4455-6677-8899-aabbccddeeff"));
        assertEquals("027573657200152a00", HEX.formatHex(Tuple.of("user", 42, null).pack()));
    }

    @Test
    void aTupleIsAnImmutableValue() {
        byte[] bytes = {1};
        Tuple tuple = Tuple.of(bytes, (byte) 2, (short) 3, BigInteger.TEN, Tuple.of("a", null));
        bytes[0] = 9;
        tuple.pack()[0] = 9;
        Tuple same = Tuple.of(new byte[] {1}, 2L, 3, 10, Arrays.asList("a", null));
        assertEquals(same, tuple);
        assertEquals(same.hashCode(), tuple.hashCode());
        assertEquals("(0x01, 2, 3, 10, (\"a\", null))", tuple.toString());
    }

    @Test
    void unsupportedElementsAreRefused() {
        Programs.assertMentions(
                assertThrows(InvalidArgumentException.class, () -> Tuple.of('c')).getMessage(), "java.lang.Character");
        assertThrows(InvalidArgumentException.class, () -> Tuple.of("\ud83d"));
        assertThrows(TooLargeException.class, () -> Tuple.of(powerOfTwo(2040, 0)));
        Tuple deepest = Tuple.unpack(HEX.parseHex("05".repeat(64) + "00".repeat(64)));
        assertEquals(deepest, Tuple.of(deepest.elements().toArray()));
        assertThrows(TooLargeException.class, () -> Tuple.of(deepest));
    }

    @Test
    void malformedKeysAreRefused() {
        for (String element : List.of("01", "0161", "0100ff", "02ff00", "02eda08000", "03", "05", "0500ff", "0b", "15",
                "1d0201", "20000000", "21", "30" + "00".repeat(15), "ff", "05".repeat(65) + "00".repeat(65))) {
            byte[] key = HEX.parseHex("14" + element);
            Exception refusal = assertThrows(InvalidArgumentException.class, () -> Tuple.unpack(key), element);
            assertEquals("the key is not a packed tuple: it has no valid element at byte 1", refusal.getMessage());
        }
    }

    @Test
    void randomTuplesRoundTripAndSortByTheirElements() {
        Random random = new Random(SEED);
        for (int i = 0; i < 20_000; i++) {
            List<Object> left = randomList(random, 0);
            // A shared prefix makes the later elements decide the order.
            List<Object> right = new ArrayList<>(left.subList(0, random.nextInt(left.size() + 1)));
            right.addAll(randomList(random, 0));
            Tuple tuple = Tuple.of(left.toArray());
            assertEquals(0, compare(left, Tuple.unpack(tuple.pack()).elements()), REPLAY);
            int order = tuple.compareTo(Tuple.of(right.toArray()));
            assertEquals(Integer.signum(compare(left, right)), Integer.signum(order), REPLAY);
        }
    }

    private static void assertPacks(String hex, Object element) {
        assertEquals(hex, HEX.formatHex(Tuple.of(element).pack()));
        List<Object> unpacked = Tuple.unpack(HEX.parseHex(hex)).elements();
        assertArrayEquals(toArrays(Arrays.asList(element)), toArrays(unpacked), hex);
    }

    /** Converts nested lists to nested arrays, in which JUnit compares byte arrays by their contents. */
    private static Object[] toArrays(List<?> list) {
        return list.stream().map(element -> element instanceof List<?> nested ? toArrays(nested) : element).toArray();
    }

    private static BigInteger powerOfTwo(int exponent, long plus) {
        return BigInteger.TWO.pow(exponent).add(BigInteger.valueOf(plus));
    }

    private static List<Object> randomList(Random random, int depth) {
        List<Object> list = new ArrayList<>();
        for (int left = random.nextInt(4); left > 0; left--) {
            list.add(randomElement(random, depth));
        }
        return list;
    }

    private static Object randomElement(Random random, int depth) {
        return switch (random.nextInt(depth < 3 ? 10 : 9)) {
            case 0 -> null;
            case 1 -> HEX.parseHex(randomText(random, "00", "01", "ff"));
            case 2 -> randomText(random, "\0", "a", "\uffff", "😀");
            case 3 -> random.nextLong() >> random.nextInt(64);
            case 4 -> powerOfTwo(8 * random.nextInt(12), random.nextInt(-2, 2))
                    .multiply(BigInteger.valueOf(random.nextBoolean() ? 1 : -1));
            case 5 -> (float) random.nextGaussian();
            case 6 -> Math.scalb(random.nextGaussian(), random.nextInt(-1100, 1100));
            case 7 -> random.nextBoolean();
            case 8 -> new UUID(random.nextLong(-1, 1), random.nextLong());
            default -> randomList(random, depth + 1);
        };
    }

    private static String randomText(Random random, String... pieces) {
        return String.join("", random.ints(random.nextInt(4), 0, pieces.length).mapToObj(i -> pieces[i]).toList());
    }

    /** The order that the documentation promises, computed without the encoding. */
    private static int compare(Object left, Object right) {
        if (rank(left) != rank(right)) {
            return rank(left) - rank(right);
        }
        return switch (left) {
            case null -> 0;
            case byte[] bytes -> Arrays.compareUnsigned(bytes, (byte[]) right);
            case String text -> Arrays.compare(text.codePoints().toArray(), ((String) right).codePoints().toArray());
            case List<?> list -> compareLists(list, (List<?>) right);
            case Float number -> number.compareTo((Float) right);
            case Double number -> number.compareTo((Double) right);
            case Boolean isTrue -> isTrue.compareTo((Boolean) right);
            case UUID uuid -> uuid.toString().compareTo(right.toString());
            default -> new BigInteger(left.toString()).compareTo(new BigInteger(right.toString()));
        };
    }

    private static int compareLists(List<?> left, List<?> right) {
        for (int i = 0; i < Math.min(left.size(), right.size()); i++) {
            int order = compare(left.get(i), right.get(i));
            if (order != 0) {
                return order;
            }
        }
        return left.size() - right.size();
    }

    private static int rank(Object element) {
        return switch (element) {
            case null -> 0;
            case byte[] _ -> 1;
            case String _ -> 2;
            case List<?> _ -> 3;
            case Long _, BigInteger _ -> 4;
            case Float _ -> 5;
            case Double _ -> 6;
            case Boolean _ -> 7;
            default -> 8;
        };
    }
}
