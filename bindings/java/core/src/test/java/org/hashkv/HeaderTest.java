package org.hashkv;

import static java.lang.foreign.ValueLayout.ADDRESS;
import static java.lang.foreign.ValueLayout.JAVA_BOOLEAN;
import static java.lang.foreign.ValueLayout.JAVA_BYTE;
import static java.lang.foreign.ValueLayout.JAVA_DOUBLE;
import static java.lang.foreign.ValueLayout.JAVA_INT;
import static java.lang.foreign.ValueLayout.JAVA_LONG;
import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertTrue;

import java.io.IOException;
import java.lang.foreign.FunctionDescriptor;
import java.lang.foreign.MemoryLayout;
import java.lang.foreign.StructLayout;
import java.lang.reflect.Field;
import java.nio.file.Files;
import java.util.ArrayList;
import java.util.List;
import java.util.Locale;
import java.util.Map;
import java.util.Set;
import java.util.TreeMap;
import java.util.regex.MatchResult;
import java.util.regex.Matcher;
import java.util.regex.Pattern;
import java.util.stream.Stream;
import org.junit.jupiter.api.BeforeAll;
import org.junit.jupiter.api.Test;

/** Checks the binding's descriptors, layouts and constants against include/hashkv.h. */
class HeaderTest {
    // Each of these is a special case of a bound function, or has a replacement written in Java.
    private static final Set<String> NOT_NEEDED = Set.of(
            "hashkv_open", "hashkv_get", "hashkv_put", "hashkv_batch_put", "hashkv_compact", "hashkv_take",
            "hashkv_is_finished", "hashkv_last_error", "hashkv_last_os_error", "hashkv_status_name", "hashkv_version",
            "hashkv_cursor_next", "hashkv_open_with_progress", "hashkv_verify", "hashkv_repair");

    private static String header;

    @BeforeAll
    static void readHeader() throws IOException {
        header = Files.readString(Programs.ROOT.resolve("include/hashkv.h")).replaceAll("//.*", "");
    }

    @Test
    void everyFunctionIsBoundWithItsSignature() {
        Map<String, FunctionDescriptor> declared = new TreeMap<>();
        find("(?m)^(?!typedef)(\\w[\\w ]*[ *])(hashkv_\\w+)\\(([^)]*)\\);")
                .forEach(match -> declared.put(match.group(2), descriptor(match.group(1), match.group(3))));
        for (Downcall function : Downcall.values()) {
            assertEquals(declared.remove(function.symbol()), function.descriptor, function.symbol());
        }
        assertEquals(NOT_NEEDED, declared.keySet());
    }

    @Test
    void callbackSignaturesMatchTheHeader() {
        Map<String, FunctionDescriptor> declared = new TreeMap<>();
        find("typedef (\\w+) \\(\\*(\\w+)\\)\\(([^)]*)\\);")
                .forEach(match -> declared.put(match.group(2), descriptor(match.group(1), match.group(3))));
        assertEquals(
                Map.of("hashkv_progress", Progress.DESCRIPTOR, "hashkv_error_handler", ErrorHandler.DESCRIPTOR),
                declared);
    }

    @Test
    void structLayoutsMatchTheHeader() throws IllegalAccessException {
        Map<String, MemoryLayout> declared = new TreeMap<>();
        find("typedef struct \\{[^}]*} (\\w+);").forEach(match -> declared.put(match.group(1), struct(match.group(1))));
        Map<String, Object> bound = new TreeMap<>();
        for (Field field : Layouts.class.getDeclaredFields()) {
            if (field.getType() == StructLayout.class) {
                bound.put("hashkv_" + field.getName().toLowerCase(Locale.ROOT), field.get(null));
            }
        }
        assertEquals(declared, bound);
    }

    @Test
    void constantsMatchTheHeader() {
        Map.of(
                "ABI_VERSION", Library.ABI_VERSION, "RECORD_KEY_LEN", HashKV.RECORD_KEY_LEN,
                "OK", Status.OK, "NOT_FOUND", Status.NOT_FOUND, "BUFFER_TOO_SMALL", Status.BUFFER_TOO_SMALL,
                "SCAN_KEYS_ONLY", Scan.KEYS_ONLY, "SCAN_SORTED", Scan.SORTED, "SCAN_REVERSE", Scan.REVERSE,
                "SCAN_EXCLUDE_START", Scan.EXCLUDE_START, "SCAN_INCLUDE_END", Scan.INCLUDE_END)
                .forEach((name, value) -> assertEquals(constant(name), value.toString(), name));
        assertEquals(constant("MAX_KEY_LEN"), Integer.toString(HashKV.MAX_KEY_LEN));
        assertEquals(constant("MAX_VALUE_LEN"), Long.toString(HashKV.MAX_VALUE_LEN));
        assertEquals(constant("CHANGES_UNSYNCED"), Integer.toString(ChangeFilter.UNSYNCED));
        assertEquals("UINT64_MAX", constant("FOREVER"));
        assertEquals(
                constant("VERSION_MAJOR") + "." + constant("VERSION_MINOR") + "." + constant("VERSION_PATCH"),
                System.getProperty("test.version"));
    }

    @Test
    void everyKindOfChangeHasItsConstant() {
        List<MatchResult> kinds = find("#define HASHKV_CHANGE_(\\w+) (\\d+)").toList();
        assertEquals(ChangeKind.values().length, kinds.size());
        for (MatchResult kind : kinds) {
            assertEquals(kind.group(1), ChangeKind.of(Integer.parseInt(kind.group(2))).name());
        }
    }

    @Test
    void everyErrorStatusHasAMatchingExceptionClass() {
        List<MatchResult> failures = find("#define HASHKV_(\\w+) (\\d+)")
                .dropWhile(match -> !match.group(1).equals("BUFFER_TOO_SMALL"))
                .skip(1)
                .toList();
        assertTrue(failures.size() > 10);
        for (MatchResult failure : failures) {
            String name = failure.group(1).equals("INTERNAL") ? "HASHKV" : failure.group(1).replace("_", "");
            Class<?> type = Status.exception(Integer.parseInt(failure.group(2)), "", 0).getClass();
            assertEquals(name + "EXCEPTION", type.getSimpleName().toUpperCase(Locale.ROOT));
        }
    }

    private static Stream<MatchResult> find(String regex) {
        return Pattern.compile(regex).matcher(header).results();
    }

    private static String constant(String name) {
        return find("#define HASHKV_" + name + " (\\w+)").findFirst().orElseThrow().group(1);
    }

    private static FunctionDescriptor descriptor(String result, String parameters) {
        MemoryLayout[] layouts = Stream.of(parameters.split(","))
                .filter(parameter -> !parameter.equals("void"))
                .map(HeaderTest::layout)
                .toArray(MemoryLayout[]::new);
        return result.strip().equals("void")
                ? FunctionDescriptor.ofVoid(layouts)
                : FunctionDescriptor.of(layout(result), layouts);
    }

    /** The layout of the type that a declaration begins with. */
    private static MemoryLayout layout(String declaration) {
        String type = declaration.contains("*") ? "*" : declaration.strip().split(" ")[0];
        return switch (type) {
            case "*", "hashkv_progress", "hashkv_error_handler" -> ADDRESS;
            case "size_t", "uint64_t", "int64_t" -> JAVA_LONG;
            case "int", "int32_t", "uint32_t" -> JAVA_INT;
            case "bool" -> JAVA_BOOLEAN;
            case "char" -> JAVA_BYTE;
            case "double" -> JAVA_DOUBLE;
            case "hashkv_status" -> layout(find("typedef (\\w+) hashkv_status;").findFirst().orElseThrow().group(1));
            default -> struct(type);
        };
    }

    private static StructLayout struct(String name) {
        String body = find("typedef struct \\{([^}]*)} " + name + ";").findFirst().orElseThrow().group(1);
        List<MemoryLayout> members = new ArrayList<>();
        for (String declaration : body.strip().split(";")) {
            MemoryLayout field = field(declaration);
            pad(members, field.byteAlignment());
            members.add(field);
        }
        pad(members, members.stream().mapToLong(MemoryLayout::byteAlignment).max().orElseThrow());
        return MemoryLayout.structLayout(members.toArray(MemoryLayout[]::new));
    }

    private static MemoryLayout field(String declaration) {
        Matcher name = Pattern.compile("(\\w+)(?:\\[(\\d+)])?$").matcher(declaration);
        assertTrue(name.find(), declaration);
        MemoryLayout type = layout(declaration);
        if (name.group(2) != null) {
            type = MemoryLayout.sequenceLayout(Long.parseLong(name.group(2)), type);
        }
        return type.withName(name.group(1));
    }

    private static void pad(List<MemoryLayout> members, long alignment) {
        long padding = Math.floorMod(-members.stream().mapToLong(MemoryLayout::byteSize).sum(), alignment);
        if (padding > 0) {
            members.add(MemoryLayout.paddingLayout(padding));
        }
    }
}
