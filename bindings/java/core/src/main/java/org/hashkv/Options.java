package org.hashkv;

import java.math.BigDecimal;
import java.nio.file.FileSystems;
import java.nio.file.Path;
import java.time.Duration;
import java.util.LinkedHashMap;
import java.util.Locale;
import java.util.Map;
import java.util.Objects;
import java.util.StringJoiner;

/**
 * How to open a store. The engine checks the options when the store is opened.
 *
 * <p>An option that is not named has the value that the store has {@linkplain HashKV#saveOptions() saved}, or else its
 * default. An option that is named overrides the saved value, even if it is set to its default.
 */
public final class Options {
    private final String text;

    private Options(String text) {
        this.text = Objects.requireNonNull(text, "text");
    }

    /** {@return a builder that names no option yet} */
    public static Builder builder() {
        return new Builder();
    }

    /**
     * {@return the options in a text, such as one from a configuration file}
     *
     * @param text a list like {@code "sync=always,segment_size=16MiB"}
     */
    public static Options of(String text) {
        return new Options(text);
    }

    /** {@return the options in the form that {@link #of(String)} takes} */
    @Override
    public String toString() {
        return text;
    }

    /** Builds options. Unlike the rest of this package, it is not thread-safe. */
    public static final class Builder {
        private final Map<String, Object> values = new LinkedHashMap<>();

        private Builder() {}

        /**
         * Chooses when writes are forced to the disk.
         *
         * @param mode {@link SyncMode#INTERVAL} by default
         * @return this builder
         */
        public Builder sync(SyncMode mode) {
            return set("sync", mode.name().toLowerCase(Locale.ROOT));
        }

        /**
         * Sets the time between syncs in {@link SyncMode#INTERVAL}.
         *
         * @param interval one second by default
         * @return this builder
         */
        public Builder syncInterval(Duration interval) {
            return set("sync_interval", seconds(interval) + "s");
        }

        /**
         * Also syncs after a number of writes.
         *
         * @param writes that number, or 0 for never, the default
         * @return this builder
         */
        public Builder syncEvery(long writes) {
            return set("sync_every", writes == 0 ? "off" : writes);
        }

        /**
         * Sets the size of one file of the log.
         *
         * @param bytes at least 4096
         * @return this builder
         */
        public Builder segmentSize(long bytes) {
            return set("segment_size", bytes);
        }

        /**
         * Sets the size above which a value gets a file of its own.
         *
         * @param bytes that size
         * @return this builder
         */
        public Builder blobThreshold(long bytes) {
            return set("blob_threshold", bytes);
        }

        /**
         * Chooses whether garbage is compacted in the background.
         *
         * @param enabled true by default
         * @return this builder
         */
        public Builder autoCompact(boolean enabled) {
            return set("auto_compact", enabled);
        }

        /**
         * Sets how much garbage starts background compaction.
         *
         * @param fraction between 0 and 1
         * @return this builder
         */
        public Builder garbageRatio(double fraction) {
            return set("garbage_ratio", fraction);
        }

        /**
         * Limits the speed of background compaction.
         *
         * @param bytesPerSecond the limit, or 0 for none
         * @return this builder
         */
        public Builder compactionRate(long bytesPerSecond) {
            return set("compaction_rate", bytesPerSecond == 0 ? "off" : bytesPerSecond);
        }

        /**
         * Chooses whether a missing store is created.
         *
         * @param enabled true by default
         * @return this builder
         */
        public Builder create(boolean enabled) {
            return set("create", enabled);
        }

        /**
         * Opens the store for reading only, which any number of processes may do beside a writer.
         *
         * @param enabled false by default
         * @return this builder
         */
        public Builder readOnly(boolean enabled) {
            return set("read_only", enabled);
        }

        /**
         * Lets several processes write at once. Every writing process must set this option.
         *
         * @param enabled false by default
         * @return this builder
         */
        public Builder shared(boolean enabled) {
            return set("shared", enabled);
        }

        /**
         * Chooses whether files are memory-mapped. Without mmap, a device error causes an exception instead of a
         * signal.
         *
         * @param enabled true by default
         * @return this builder
         */
        public Builder mmap(boolean enabled) {
            return set("mmap", enabled);
        }

        /**
         * Sets the permissions of new files, before the umask is applied.
         *
         * @param mode {@code 0666} by default
         * @return this builder
         */
        public Builder fileMode(int mode) {
            return set("file_mode", Integer.toOctalString(mode));
        }

        /**
         * Chooses whether keys are also indexed in order, so that a sorted scan reads only the keys that it returns.
         *
         * @param enabled false by default
         * @return this builder
         */
        public Builder ordered(boolean enabled) {
            return set("ordered", enabled);
        }

        /**
         * Makes the store a cache, which limits the size of its folder by evicting keys that were not read recently.
         *
         * @param bytes that size, or 0 for none, the default
         * @return this builder
         */
        public Builder maxSize(long bytes) {
            return set("max_size", bytes == 0 ? "off" : bytes);
        }

        /**
         * Chooses how new values are stored. {@link HashKV#compact()} converts existing values to the same form.
         *
         * @param compression {@link Compression#OFF} by default
         * @return this builder
         */
        public Builder compression(Compression compression) {
            return set("compression", compression.name().toLowerCase(Locale.ROOT));
        }

        /**
         * Keeps commits readable by {@link HashKV#changes(String)}, even after compaction. This is an option of the
         * writers. One that lacks it removes the kept files, so {@linkplain HashKV#saveOptions() save} it.
         *
         * @param duration for how long, or zero for only until compaction, the default
         * @return this builder
         */
        public Builder keepChanges(Duration duration) {
            return set("keep_changes", duration.isZero() ? "off" : seconds(duration) + "s");
        }

        /**
         * Limits the disk space of the files that {@link #keepChanges(Duration)} keeps. The oldest are removed first.
         *
         * @param bytes the limit, 1 GiB by default, or 0 for none
         * @return this builder
         */
        public Builder keepChangesSize(long bytes) {
            return set("keep_changes_size", bytes == 0 ? "off" : bytes);
        }

        /**
         * Names the file with the store's key. A store that is created with a key is encrypted. This option is never
         * saved, and the options hold only the path.
         *
         * @param file holds 32 bytes or 64 hex digits; none by default
         * @return this builder
         * @throws InvalidOptionException if the path has a comma, begins or ends with a space, or is not on the default
         *     file system; {@link Secret#keyFile(Path)} accepts commas and spaces
         */
        public Builder keyFile(Path file) {
            String path = file.toString();
            if (file.getFileSystem() != FileSystems.getDefault()) {
                throw new InvalidOptionException("the key file must be on the default file system");
            }
            if (path.contains(",") || !path.equals(path.strip())) {
                throw new InvalidOptionException("the path in key_file cannot have a comma, or a space at either end; "
                        + "rename the file, or use Secret.keyFile");
            }
            // The engine would take a bare "off" to mean no key, and create a plain store.
            return set("key_file", path.equalsIgnoreCase("off") ? "./" + path : path);
        }

        /** {@return the options gathered so far} */
        public Options build() {
            StringJoiner list = new StringJoiner(",");
            values.forEach((name, value) -> list.add(name + "=" + value));
            return new Options(list.toString());
        }

        private Builder set(String name, Object value) {
            values.put(name, value);
            return this;
        }

        private static String seconds(Duration duration) {
            BigDecimal fraction = BigDecimal.valueOf(duration.getNano(), 9);
            return fraction.add(BigDecimal.valueOf(duration.getSeconds())).stripTrailingZeros().toPlainString();
        }
    }
}
