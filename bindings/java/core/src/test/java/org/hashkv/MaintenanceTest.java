package org.hashkv;

import static org.hashkv.Programs.assertMentions;
import static org.junit.jupiter.api.Assertions.assertArrayEquals;
import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertFalse;
import static org.junit.jupiter.api.Assertions.assertSame;
import static org.junit.jupiter.api.Assertions.assertThrows;
import static org.junit.jupiter.api.Assertions.assertTrue;

import java.io.IOException;
import java.io.RandomAccessFile;
import java.net.URI;
import java.nio.charset.StandardCharsets;
import java.nio.file.FileSystems;
import java.nio.file.Files;
import java.nio.file.Path;
import java.time.Duration;
import java.util.List;
import java.util.Optional;
import org.junit.jupiter.api.Test;

/** Opening, options, compaction, backup and repair. */
class MaintenanceTest extends StoreFixture {
    @Test
    void builderMethodsMatchTheirOptionStrings() {
        Options built = Options.builder()
                .sync(SyncMode.NEVER).syncInterval(Duration.ofMillis(1500)).syncEvery(7)
                .segmentSize(1 << 20).blobThreshold(1 << 16)
                .autoCompact(false).garbageRatio(0.25).compactionRate(1 << 22)
                .create(true).readOnly(false).shared(false).mmap(false).fileMode(0600)
                .ordered(true).maxSize(1 << 30).compression(Compression.ZSTD)
                .keepChanges(Duration.ofDays(1)).keepChangesSize(1 << 26)
                .build();
        Options written = Options.of("sync=never,sync_interval=1500ms,sync_every=7,segment_size=1MiB,"
                + "blob_threshold=64KiB,auto_compact=false,garbage_ratio=0.25,compaction_rate=4MiB,"
                + "mmap=false,file_mode=600,ordered=true,max_size=1GiB,compression=zstd,"
                + "keep_changes=1d,keep_changes_size=64MiB");
        try (HashKV one = HashKV.open(folder.resolve("one"), built);
                HashKV two = HashKV.open(folder.resolve("two"), written)) {
            assertEquals(two.options().toString(), one.options().toString());
            assertEquals(one.options().toString().split(",").length, built.toString().split(",").length);
        }
        Options off = Options.builder().syncEvery(0).compactionRate(0).maxSize(0).compression(Compression.OFF)
                .keepChanges(Duration.ZERO).keepChangesSize(0).build();
        HashKV.open(folder.resolve("off"), off).close();
    }

    @Test
    void eachOpenFailureHasItsOwnExceptionType() throws IOException {
        Path other = folder.resolve("other");
        Options badChoice = Options.of("sync=sometimes");
        assertMentions(assertThrows(InvalidOptionException.class, () -> HashKV.open(other, badChoice)).getMessage(),
                "sometimes", "always");
        Options negative = Options.builder().syncInterval(Duration.ofMillis(-500)).build();
        assertThrows(InvalidOptionException.class, () -> HashKV.open(other, negative));
        assertThrows(NoStoreException.class, () -> HashKV.open(other, Options.builder().create(false).build()));
        assertThrows(NotAStoreException.class, () -> HashKV.open(Files.writeString(other, "a file")));
        try (var zip = FileSystems.newFileSystem(Programs.JAR)) {
            assertThrows(InvalidArgumentException.class, () -> HashKV.open(zip.getPath("store")));
        }
    }

    @Test
    void anOperatingSystemErrorCarriesItsErrno() {
        int nameTooLong = 36;
        Path overlong = folder.resolve("n".repeat(300));
        assertEquals(nameTooLong, assertThrows(IoException.class, () -> HashKV.open(overlong)).errno());
    }

    @Test
    void aPathThatIsNotUtf8OpensTheRightStore() throws IOException {
        db.put(KEY, KEY);
        db.close();
        Path latin1 = Files.move(path, Path.of(URI.create(folder.toUri() + "caf%E9%20100%25+")));
        try (HashKV moved = HashKV.open(latin1)) {
            assertArrayEquals(KEY, moved.get(KEY));
        }
    }

    @Test
    void aSecondHandleDoesNotAffectTheFirstOrItsLock() throws IOException {
        Path link = Files.createSymbolicLink(folder.resolve("link"), path);
        try (HashKV reader = HashKV.open(link, Options.builder().readOnly(true).build())) {
            db.put(KEY, KEY);
            assertArrayEquals(KEY, reader.get(KEY));
            assertThrows(ReadOnlyException.class, () -> reader.delete(KEY));
        }
        assertThrows(LockedException.class, () -> HashKV.open(link));
        assertTrue(db.delete(KEY));
    }

    @Test
    void aClosedStoreThrowsClosedException() {
        HashKV child = db.namespace("child");
        assertFalse(child.isClosed());
        db.close();
        db.close();
        assertTrue(child.isClosed());
        assertEquals(path, child.path());
        assertThrows(ClosedException.class, () -> db.get(KEY));
        assertThrows(ClosedException.class, () -> child.put(KEY, KEY));
    }

    @Test
    void compactionReclaimsGarbage() {
        db.pauseCompaction();
        fill(5000);
        fill(5000);
        db.sync();
        Stats before = db.stats();
        assertEquals(5000, before.keys());
        assertTrue(before.deadBytes() >= 5000 * 100 && before.spaceAmplification() > 1.5, before::toString);
        assertTrue(Files.exists(path.resolve(before.segments().getFirst().file())));
        assertEquals(Optional.empty(), before.backgroundError());
        db.compact();
        db.resumeCompaction();
        assertTrue(db.stats().deadBytes() < before.deadBytes() / 10);
    }

    @Test
    void aCacheCountsHitsMissesAndEvictions() {
        try (HashKV cache = HashKV.open(folder.resolve("cache"), Options.builder().maxSize(4 << 20).build())) {
            cache.put(KEY, KEY);
            for (byte[] key : List.of(KEY, KEY, bytes("absent"))) {
                cache.get(key);
            }
            Stats stats = cache.stats();
            assertEquals(List.of(2L, 1L, 0L), List.of(stats.hits(), stats.misses(), stats.evictions()));
            for (int number = 0; number < 10_000; number++) {
                cache.put(bytes("key " + number), new byte[1000]);
            }
            assertTrue(cache.stats().evictions() > 5000);
        }
    }

    @Test
    void compressedValuesReadAsTheyWereWritten() {
        byte[] value = bytes("tea and cake, ".repeat(100));
        try (HashKV small = HashKV.open(folder.resolve("small"), Options.of("compression=zstd"))) {
            small.put(KEY, value);
            assertEquals(-1, java.util.Arrays.mismatch(value, small.get(KEY)));
            assertTrue(small.stats().compressionRatio() > 10);
        }
        assertEquals(1.0, db.stats().compressionRatio());
    }

    @Test
    void aProgressListenerCanObserveCancelOrThrow() {
        fill(5000);
        Path copy = folder.resolve("copy");
        assertThrows(CancelledException.class, () -> db.backup(copy, (_, _) -> false));
        Error mine = new StackOverflowError();
        assertSame(mine, assertThrows(Error.class, () -> HashKV.verify(path, (_, _) -> {
            throw mine;
        })));

        long[] total = {0};
        BackupReport report = db.backup(copy, (_, totalBytes) -> (total[0] = totalBytes) >= 0);
        assertTrue(total[0] > 0);
        assertTrue(report.copiedBytes() + report.linkedBytes() + report.keptBytes() >= 5000 * 100);
        try (HashKV restored = HashKV.open(copy, SMALL, (_, _) -> true)) {
            assertEquals(5000, restored.count());
        }
    }

    @Test
    void onlyAForcedBackupOverwritesNewerWrites() {
        Path copy = folder.resolve("copy");
        db.backup(copy);
        try (HashKV newer = HashKV.open(copy)) {
            newer.put(KEY, KEY);
        }
        assertThrows(InvalidArgumentException.class, () -> db.backup(copy));
        db.forceBackup(copy);
        try (HashKV replaced = HashKV.open(copy)) {
            assertEquals(0, replaced.count());
        }
    }

    @Test
    void aTornTailIsReportedButNotAsCorruption() throws IOException {
        Path live = folder.resolve("live");
        Path crashed = Files.createDirectory(folder.resolve("crashed"));
        String file;
        try (HashKV unsynced = HashKV.open(live, Options.of("sync=never,segment_size=64KiB"))) {
            unsynced.put(KEY, bytes("the value to tear"));
            file = unsynced.stats().segments().getFirst().file();
            try (var files = Files.newDirectoryStream(live, "*.{log,manifest,synced}")) {
                for (Path each : files) {
                    Files.copy(each, crashed.resolve(each.getFileName()));
                }
            }
        }
        assertEquals(Optional.empty(), HashKV.verify(crashed).tornTail());
        String log = Files.readString(crashed.resolve(file), StandardCharsets.ISO_8859_1);
        Files.writeString(crashed.resolve(file), log.replace("to tear", "is torn"), StandardCharsets.ISO_8859_1);

        VerifyReport report = HashKV.verify(crashed);
        assertEquals(file, report.tornTail().orElseThrow().file());
        assertTrue(report.tornBytes() > "the value to tear".length());
        assertTrue(report instanceof VerifyReport(_, _, List<Damage> damage) && damage.isEmpty());
        assertEquals(0, new VerifyReport(1, 1, List.of()).tornBytes());
    }

    @Test
    void corruptionFailsReadsAndIsFoundAndRepaired() throws IOException {
        db.put(KEY, bytes("an older value"));
        db.put(KEY, bytes("the value to damage"));
        fill(10);
        db.sync();
        String file = db.stats().segments().getFirst().file();
        assertTrue(HashKV.verify(path).isSound());
        try (RandomAccessFile log = new RandomAccessFile(path.resolve(file).toFile(), "rw")) {
            log.seek(Files.readString(path.resolve(file), StandardCharsets.ISO_8859_1).indexOf("to damage"));
            log.write('!');
        }
        assertMentions(assertThrows(CorruptionException.class, () -> db.get(KEY)).getMessage(), file);
        db.close();

        assertEquals(List.of(file), HashKV.verify(path).damage().stream().map(Damage::file).toList());
        RepairReport report = HashKV.repair(path, folder.resolve("repaired"));
        assertEquals(11, report.keys());
        assertEquals(List.of(new SuspectKey("", KEY)), report.suspectKeys());
    }
}
