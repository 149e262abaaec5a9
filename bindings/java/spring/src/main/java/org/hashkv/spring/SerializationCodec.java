package org.hashkv.spring;

import java.io.ByteArrayInputStream;
import java.io.ByteArrayOutputStream;
import java.io.IOException;
import java.io.ObjectInputFilter;
import java.io.ObjectInputStream;
import java.io.ObjectOutputStream;
import java.util.Objects;
import org.hashkv.Codec;
import org.springframework.core.ConfigurableObjectInputStream;
import org.springframework.util.ClassUtils;

/**
 * Stores values with Java serialization. Without a filter, anyone who can write to the store can make the application
 * deserialize any class that it has.
 */
public final class SerializationCodec implements Codec<Object> {
    private final ClassLoader classLoader;
    /** Null if only the JVM-wide filter applies. */
    private final ObjectInputFilter filter;

    /**
     * Creates a codec that finds classes with this thread's context class loader. While Spring creates beans, that is
     * the application's class loader.
     */
    public SerializationCodec() {
        this(ClassUtils.getDefaultClassLoader(), null);
    }

    private SerializationCodec(ClassLoader classLoader, ObjectInputFilter filter) {
        this.classLoader = classLoader;
        this.filter = filter;
    }

    /**
     * {@return a copy of this codec with another class loader}
     *
     * @param classLoader finds the classes of stored values
     */
    public SerializationCodec withClassLoader(ClassLoader classLoader) {
        return new SerializationCodec(Objects.requireNonNull(classLoader, "classLoader"), filter);
    }

    /**
     * {@return a copy of this codec that reads only what a filter allows}
     *
     * @param filter applies in addition to the JVM-wide filter, if there is one
     */
    public SerializationCodec withFilter(ObjectInputFilter filter) {
        return new SerializationCodec(classLoader, Objects.requireNonNull(filter, "filter"));
    }

    @Override
    public byte[] encode(Object value) {
        ByteArrayOutputStream bytes = new ByteArrayOutputStream();
        try (ObjectOutputStream output = new ObjectOutputStream(bytes)) {
            output.writeObject(value);
        } catch (IOException failure) {
            throw new IllegalArgumentException("cannot serialize a " + value.getClass().getName() + " (" + failure
                    + "); make it Serializable, or give the cache another codec", failure);
        }
        return bytes.toByteArray();
    }

    @Override
    public Object decode(byte[] bytes) {
        ByteArrayInputStream source = new ByteArrayInputStream(bytes);
        try (ObjectInputStream input = new ConfigurableObjectInputStream(source, classLoader)) {
            if (filter != null) {
                input.setObjectInputFilter(ObjectInputFilter.merge(filter, input.getObjectInputFilter()));
            }
            return input.readObject();
        } catch (IOException | ClassNotFoundException failure) {
            throw new IllegalArgumentException("cannot deserialize a value: " + failure, failure);
        }
    }
}
