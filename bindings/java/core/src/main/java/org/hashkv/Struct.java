package org.hashkv;

import static java.lang.foreign.ValueLayout.ADDRESS;
import static java.lang.foreign.ValueLayout.JAVA_BOOLEAN;
import static java.lang.foreign.ValueLayout.JAVA_DOUBLE;
import static java.lang.foreign.ValueLayout.JAVA_LONG;

import java.lang.foreign.MemorySegment;
import java.lang.foreign.StructLayout;
import java.util.List;
import java.util.Optional;
import java.util.stream.LongStream;
import java.util.stream.Stream;

/** Reads the fields of a report from the library by name. */
@SuppressWarnings("restricted")
record Struct(StructLayout layout, MemorySegment memory) {
    /** Converts a struct to a Java object, which must not refer to the struct's memory. */
    interface Converter<T> {
        T convert(Struct struct);
    }

    /** Converts a struct that the library handed out, and frees it. */
    static <T> T take(MemorySegment pointer, StructLayout layout, Converter<T> converter) {
        try {
            return converter.convert(at(pointer, layout));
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
        return pointers(field, countField).map(Text::read).toList();
    }

    <T> List<T> structs(String field, String countField, StructLayout type, Converter<T> converter) {
        return pointers(field, countField).map(element -> converter.convert(at(element, type))).toList();
    }

    <T> Optional<T> optional(String field, StructLayout type, Converter<T> converter) {
        MemorySegment pointer = pointer(field);
        return pointer.address() == 0 ? Optional.empty() : Optional.of(converter.convert(at(pointer, type)));
    }

    private static Struct at(MemorySegment pointer, StructLayout layout) {
        return new Struct(layout, pointer.reinterpret(layout.byteSize()));
    }

    private Stream<MemorySegment> pointers(String field, String countField) {
        long count = number(countField);
        MemorySegment array = pointer(field).reinterpret(count * ADDRESS.byteSize());
        return LongStream.range(0, count).mapToObj(index -> array.getAtIndex(ADDRESS, index));
    }

    private MemorySegment pointer(String field) {
        return memory.get(ADDRESS, Layouts.offset(layout, field));
    }
}
