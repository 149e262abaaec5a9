package org.hashkv;

import java.util.Objects;
import java.util.function.Function;

/**
 * Converts keys or values to bytes and back, for {@link HashKV#asMap}.
 *
 * @param <T> the type that is converted
 */
public interface Codec<T> {
    /** Arrays as they are. */
    Codec<byte[]> BYTES = of(bytes -> bytes, bytes -> bytes);

    /** Text as UTF-8. Invalid Unicode throws an {@link InvalidArgumentException}; it is never replaced. */
    Codec<String> TEXT = of(Text::encode, Text::decode);

    /** Numbers as decimal text, which is what {@link HashKV#increment(byte[], long)} works on. */
    Codec<Long> LONG = of(number -> Text.encode(number.toString()), bytes -> Long.valueOf(Text.decode(bytes)));

    /** Tuples in their packed form, which sorts element by element. */
    Codec<Tuple> TUPLE = of(Tuple::pack, Tuple::unpack);

    /**
     * {@return the bytes of an object}
     *
     * @param object never null
     */
    byte[] encode(T object);

    /**
     * {@return the object that some bytes stand for, never null}
     *
     * @param bytes a copy that the codec may keep
     */
    T decode(byte[] bytes);

    /**
     * {@return a codec made of two functions}
     *
     * @param <T> the type that is converted
     * @param encoder does {@link #encode}
     * @param decoder does {@link #decode}
     */
    static <T> Codec<T> of(Function<? super T, byte[]> encoder, Function<byte[], ? extends T> decoder) {
        Objects.requireNonNull(encoder, "encoder");
        Objects.requireNonNull(decoder, "decoder");
        return new Codec<>() {
            @Override
            public byte[] encode(T object) {
                return encoder.apply(object);
            }

            @Override
            public T decode(byte[] bytes) {
                return decoder.apply(bytes);
            }
        };
    }
}
