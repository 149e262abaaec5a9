package org.hashkv;

import static java.lang.foreign.ValueLayout.ADDRESS;
import static java.lang.foreign.ValueLayout.JAVA_BOOLEAN;
import static java.lang.foreign.ValueLayout.JAVA_DOUBLE;
import static java.lang.foreign.ValueLayout.JAVA_LONG;

import java.lang.foreign.MemoryLayout;
import java.lang.foreign.MemorySegment;
import java.lang.foreign.StructLayout;
import java.util.List;
import java.util.stream.Stream;

/** Reads the fields of a report from the library by name. */
@SuppressWarnings("restricted")
record Struct(StructLayout layout, MemorySegment memory) {
    /** Makes a Java object that refers to none of the struct's memory. */
    interface Converter<T> {
        T convert(Struct struct);
    }

    /** Converts a struct that the library handed out, and frees it. */
    static <T> T take(MemorySegment pointer, StructLayout layout, Converter<T> converter) {
        try {
            return converter.convert(new Struct(layout, pointer.reinterpret(layout.byteSize())));
        } finally {
            Downcall.FREE.invoke(pointer);
        }
    }

    long number(String field) {
        return memory.get(JAVA_LONG, Layouts.offset(layout, field));
    }

    double fraction(String field) {
        return memory.get(JAVA_DOUBLE, Layouts.offset(layout, field));
    }

    boolean flag(String field) {
        return memory.get(JAVA_BOOLEAN, Layouts.offset(layout, field));
    }

    String text(String field) {
        return Text.read(pointer(field));
    }

    byte[] bytes(String field) {
        return Bytes.toArray(Bytes.contents(memory, Layouts.offset(layout, field)));
    }

    List<String> texts(String field, String countField) {
        return elements(field, countField, ADDRESS).map(element -> Text.read(element.get(ADDRESS, 0))).toList();
    }

    <T> List<T> structs(String field, String countField, StructLayout type, Converter<T> converter) {
        return elements(field, countField, type).map(element -> converter.convert(new Struct(type, element))).toList();
    }

    private Stream<MemorySegment> elements(String field, String countField, MemoryLayout type) {
        long count = number(countField);
        return count == 0 ? Stream.empty() : pointer(field).reinterpret(count * type.byteSize()).elements(type);
    }

    private MemorySegment pointer(String field) {
        return memory.get(ADDRESS, Layouts.offset(layout, field));
    }
}
