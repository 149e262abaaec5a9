package org.hashkv.spring;

import java.lang.reflect.Array;
import java.lang.reflect.Field;
import java.lang.reflect.InaccessibleObjectException;
import java.lang.reflect.RecordComponent;
import java.math.BigDecimal;
import java.math.BigInteger;
import java.nio.charset.StandardCharsets;
import java.security.MessageDigest;
import java.security.NoSuchAlgorithmException;
import java.time.Duration;
import java.time.Instant;
import java.time.LocalDate;
import java.time.LocalDateTime;
import java.time.LocalTime;
import java.time.MonthDay;
import java.time.OffsetDateTime;
import java.time.OffsetTime;
import java.time.Period;
import java.time.Year;
import java.time.YearMonth;
import java.time.ZoneId;
import java.time.ZonedDateTime;
import java.util.Arrays;
import java.util.HexFormat;
import java.util.List;
import java.util.Map;
import java.util.Optional;
import java.util.Set;
import java.util.UUID;
import java.util.stream.Collectors;
import java.util.stream.IntStream;
import java.util.stream.Stream;
import org.springframework.cache.interceptor.SimpleKey;

/**
 * Writes a cache key as text that is the same in every JVM, such as {@code SimpleKey("ann",Long(7))}. Java
 * serialization would not do, because its bytes depend on object identity and on the order within hash tables.
 *
 * <p>The text is stored, so a change to it orphans the entries of existing caches.
 */
final class Keys {
    private static final int MAX_DEPTH = 64;
    /** A longer key is stored as its digest, so that no key exceeds the engine's limit. */
    private static final int MAX_PLAIN_BYTES = 1024;

    /** Two objects of one of these classes are equal exactly if their {@code toString} results are. */
    private static final Set<Class<?>> PRINTABLE = Set.of(
            Boolean.class, Byte.class, Short.class, Integer.class, Long.class, Float.class, Double.class,
            BigInteger.class, BigDecimal.class, UUID.class, Instant.class, Duration.class, Period.class, Year.class,
            YearMonth.class, MonthDay.class, LocalDate.class, LocalTime.class, LocalDateTime.class, OffsetTime.class,
            OffsetDateTime.class, ZonedDateTime.class);

    /** The fields that make up a record or a SimpleKey. SimpleKey has no accessor for its parameters. */
    private static final ClassValue<List<Field>> FIELDS = new ClassValue<>() {
        @Override
        protected List<Field> computeValue(Class<?> type) {
            Stream<String> names = type == SimpleKey.class
                    ? Stream.of("params")
                    : Arrays.stream(type.getRecordComponents()).map(RecordComponent::getName);
            return names.map(name -> accessibleField(type, name)).toList();
        }
    };

    private Keys() {}

    static byte[] encode(Object key) {
        byte[] bytes = text(key, 0).getBytes(StandardCharsets.UTF_8);
        return bytes.length <= MAX_PLAIN_BYTES ? bytes : digest(bytes);
    }

    private static String text(Object key, int depth) {
        if (depth > MAX_DEPTH) {
            throw new IllegalArgumentException(
                    "a cache key contains itself, or is nested more than " + MAX_DEPTH + " levels deep");
        }
        int next = depth + 1;
        return switch (key) {
            case null -> "null";
            case String string -> quote(string);
            case Object value when PRINTABLE.contains(value.getClass()) ->
                    value.getClass().getSimpleName() + "(" + value + ")";
            case Character character -> "Character(" + quote(character.toString()) + ")";
            case ZoneId zone -> "ZoneId(" + zone.getId() + ")";
            case Enum<?> constant -> "enum " + constant.getDeclaringClass().getName() + "(" + constant.name() + ")";
            case byte[] bytes -> "byte[](" + HexFormat.of().formatHex(bytes) + ")";
            // The element type of an object array is left out, because SimpleKey.equals ignores it.
            case Object[] array -> group("Object[]", elements(array, next));
            case Object array when array.getClass().isArray() ->
                    group(array.getClass().getSimpleName(), elements(array, next));
            case Optional<?> optional -> "Optional(" + text(optional.orElse(null), next) + ")";
            case List<?> list -> group("List", elements(list.toArray(), next));
            case Set<?> set -> group("Set", elements(set.toArray(), next).sorted());
            case Map<?, ?> map -> group("Map", map.entrySet().stream()
                    .map(entry -> text(entry.getKey(), next) + "=" + text(entry.getValue(), next))
                    .sorted());
            // A subclass of SimpleKey may have more state, so it is refused.
            case SimpleKey simple when simple.getClass() == SimpleKey.class ->
                    group("SimpleKey", elements(read(FIELDS.get(SimpleKey.class).getFirst(), simple), next));
            case Record record -> group("record " + record.getClass().getName(), FIELDS.get(record.getClass()).stream()
                    .map(field -> field.getName() + "=" + text(read(field, record), next)));
            default -> throw new IllegalArgumentException("a " + key.getClass().getName()
                    + " cannot be part of a cache key, because it has no form that is the same in every JVM; use a"
                    + " string, number, UUID, enum or record, for example with @Cacheable(key = \"#user.id\")");
        };
    }

    private static Stream<String> elements(Object array, int depth) {
        return IntStream.range(0, Array.getLength(array)).mapToObj(index -> text(Array.get(array, index), depth));
    }

    private static String group(String name, Stream<String> parts) {
        return parts.collect(Collectors.joining(",", name + "(", ")"));
    }

    /** Surrogates are escaped, because UTF-8 would turn every unpaired one into the same question mark. */
    private static String quote(String string) {
        StringBuilder quoted = new StringBuilder(string.length() + 2).append('"');
        for (char character : string.toCharArray()) {
            if (character == '"' || character == '\\') {
                quoted.append('\\').append(character);
            } else if (Character.isSurrogate(character)) {
                quoted.append("\\u").append(HexFormat.of().toHexDigits(character));
            } else {
                quoted.append(character);
            }
        }
        return quoted.append('"').toString();
    }

    private static byte[] digest(byte[] bytes) {
        try {
            String hex = HexFormat.of().formatHex(MessageDigest.getInstance("SHA-256").digest(bytes));
            return ("SHA-256(" + hex + ")").getBytes(StandardCharsets.UTF_8);
        } catch (NoSuchAlgorithmException failure) {
            throw new AssertionError("every JVM has SHA-256", failure);
        }
    }

    private static Field accessibleField(Class<?> type, String name) {
        try {
            Field field = type.getDeclaredField(name);
            field.setAccessible(true);
            return field;
        } catch (NoSuchFieldException | InaccessibleObjectException failure) {
            throw new IllegalArgumentException(
                    "cannot read the fields of " + type.getName() + " to make a cache key: " + failure, failure);
        }
    }

    private static Object read(Field field, Object owner) {
        try {
            return field.get(owner);
        } catch (IllegalAccessException failure) {
            throw new AssertionError("the field was made accessible", failure);
        }
    }
}
