package org.hashkv;

import static org.hashkv.Programs.assertMentions;
import static org.junit.jupiter.api.Assertions.assertArrayEquals;
import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertFalse;
import static org.junit.jupiter.api.Assertions.assertNull;
import static org.junit.jupiter.api.Assertions.assertThrows;
import static org.junit.jupiter.api.Assertions.assertTrue;

import java.io.IOException;
import java.nio.file.Files;
import java.nio.file.Path;
import java.time.Duration;
import java.util.ArrayList;
import java.util.Arrays;
import java.util.List;
import java.util.NoSuchElementException;
import java.util.Optional;
import java.util.stream.Collectors;
import java.util.stream.Stream;
import org.junit.jupiter.api.Test;

/** What the change feed returns. {@link ChangesWaitTest} covers waiting. */
class ChangesTest extends StoreFixture {
    private static final ChangeFilter UNSYNCED = ChangeFilter.all().unsynced();
    private static final int LARGE_BYTES = (4 << 20) + 1;

    @Test
    void everyKindOfChangeComesInOrderAndInWholeCommits() {
        String start = db.bookmark();
        try (Batch batch = new Batch()) {
            db.write(batch.put(bytes("a"), bytes("1")).put(bytes(""), bytes("")));
        }
        db.delete(bytes("a"));
        db.namespace("café").put(bytes("b"), bytes("2"));
        db.namespace("café").clear();
        db.dropNamespace("café");

        List<Commit> commits = read(db, start, UNSYNCED);
        List<String> expected = List.of(
                "PUT /a=1, PUT /=", "DELETE /a=null", "PUT café/b=2", "CLEAR café/null=null", "DROP café/null=null");
        assertEquals(expected, describe(commits));
        assertEquals(expected.subList(2, 5), describe(read(db, commits.get(1).bookmark(), UNSYNCED)));
        assertEquals(db.bookmark(), commits.getLast().bookmark());
        assertNull(commits.get(1).changes().getFirst().openValue());
    }

    @Test
    void aChangeIsImmutableAndOutlivesItsStore() throws IOException {
        String start = db.bookmark();
        db.put(KEY, bytes("tea"), Duration.ofHours(1));
        Metadata metadata = db.metadata(KEY).orElseThrow();
        db.put(KEY, bytes("jam"));
        List<Commit> commits = read(db, start, UNSYNCED);
        db.close();

        Change change = commits.getFirst().changes().getFirst();
        Arrays.fill(change.key(), (byte) 0);
        Arrays.fill(change.value(), (byte) 0);
        assertThrows(UnsupportedOperationException.class, () -> commits.getFirst().changes().clear());
        assertEquals(List.of("PUT /key=tea", "PUT /key=jam"), describe(commits));
        assertEquals(3, change.size());
        assertEquals(metadata.expiresAt(), change.expiresAt());
        assertEquals(Optional.empty(), commits.getLast().changes().getFirst().expiresAt());
        try (ValueReader value = change.openValue()) {
            value.seek(1);
            assertEquals("ea", text(value.readAllBytes()));
        }
    }

    @Test
    void aFilterSelectsANamespaceAndAPrefix() {
        String start = db.bookmark();
        HashKV other = db.namespace("other");
        db.put(bytes("a1"), bytes("1"));
        other.put(bytes("a2"), bytes("2"));
        other.put(bytes("b"), bytes("3"));

        assertEquals(List.of("PUT /a1=1", "PUT other/a2=2"), describe(read(db, start, UNSYNCED.prefix(bytes("a")))));
        assertEquals(List.of("PUT /a1=1"), describe(read(db, start, UNSYNCED.namespace(""))));
        assertEquals(List.of("PUT other/a2=2", "PUT other/b=3"), describe(read(other, start, UNSYNCED)));
        assertEquals(
                List.of("PUT other/b=3"), describe(read(db, start, UNSYNCED.namespace("other").prefix(bytes("b")))));
    }

    @Test
    void byDefaultACommitComesOnlyOnceItIsSynced() {
        Path manual = folder.resolve("manual");
        try (HashKV writer = HashKV.open(manual, Options.of("sync=never"));
                HashKV reader = HashKV.open(manual, Options.of("read_only=true"));
                Changes feed = reader.changes(reader.bookmark(), Duration.ZERO)) {
            writer.put(KEY, bytes("tea"));
            assertFalse(feed.hasNext());
            assertThrows(NoSuchElementException.class, feed::next);
            writer.sync();
            assertEquals(List.of("PUT /key=tea"), describe(feed.stream().toList()));
        }
    }

    @Test
    void aSnapshotsBookmarkIsWhereItsContentsEnd() {
        db.put(KEY, bytes("before"));
        try (Snapshot snapshot = db.snapshot()) {
            db.put(KEY, bytes("after"));
            assertEquals(List.of("PUT /key=after"), describe(read(db, snapshot.bookmark(), UNSYNCED)));
        }
    }

    @Test
    void theFeedsBookmarkPassesOnlyCommitsThatWereTakenOrExcluded() {
        String start = db.bookmark();
        db.put(KEY, KEY);
        db.put(bytes("excluded"), KEY);
        Changes feed = db.changes(start, UNSYNCED.prefix(KEY), Duration.ZERO);
        assertTrue(feed.hasNext());
        assertEquals(start, feed.bookmark());
        assertEquals(feed.next().bookmark(), feed.bookmark());
        assertFalse(feed.hasNext());
        feed.close();
        feed.close();
        assertEquals(db.bookmark(), feed.bookmark());
        assertThrows(ClosedException.class, feed::hasNext);
    }

    @Test
    void aLargeValueIsWholeAfterTheFeedAndItsFileAreGone() throws IOException {
        byte[] large = noise(1, LARGE_BYTES);
        String start = db.bookmark();
        try (Batch batch = new Batch()) {
            db.write(batch.put(bytes("small"), KEY).put(KEY, large));
        }
        db.delete(KEY);
        Change change = read(db, start, UNSYNCED).getFirst().changes().getLast();
        db.compact();

        assertEquals(large.length, change.size());
        ValueReader first = change.openValue();
        try (ValueReader second = change.openValue()) {
            assertArrayEquals(Arrays.copyOf(large, 10), first.readNBytes(10));
            first.close();
            assertThrows(IOException.class, first::read);
            assertArrayEquals(large, second.readAllBytes());
        }
        assertArrayEquals(large, change.value());
        db.close();
        assertThrows(ClosedException.class, change::value);
    }

    @Test
    void largeValuesThatAreIgnoredDoNotUseUpFileDescriptors() throws Exception {
        String start = db.bookmark();
        db.put(KEY, new byte[LARGE_BYTES]);
        db.close();
        // The heap is so large that it would never fill up and cause a collection.
        ProcessBuilder java = Programs.java(List.of("-Xmn512m", "-Xmx1g"), Ignorer.class, path, start);
        List<String> limited = new ArrayList<>(List.of("sh", "-c", "ulimit -n 800 && exec \"$@\"", "sh"));
        limited.addAll(java.command());
        assertEquals(1000L * LARGE_BYTES + "\n", Programs.output(new ProcessBuilder(limited)));
    }

    @Test
    void aCommitWhoseLargeValueCannotBeOpenedIsNotSkipped() throws IOException {
        String start = db.bookmark();
        db.put(KEY, new byte[LARGE_BYTES]);
        db.put(bytes("later"), KEY);
        try (Stream<Path> files = Files.list(path); Changes feed = db.changes(start, UNSYNCED, Duration.ZERO)) {
            Files.delete(files.filter(file -> file.toString().endsWith(".blob")).findAny().orElseThrow());
            assertThrows(ChangesLostException.class, feed::hasNext);
            assertThrows(ChangesLostException.class, feed::hasNext);
            assertEquals(start, feed.bookmark());
        }
    }

    @Test
    void compactionLosesChangesUnlessTheyAreKept() {
        Options.Builder options = Options.builder().segmentSize(4096).autoCompact(false);
        try (HashKV plain = HashKV.open(folder.resolve("plain"), options.build())) {
            String start = plain.bookmark();
            overwriteAndCompact(plain, 200);
            assertMentions(assertThrows(ChangesLostException.class, () -> plain.changes(start)).getMessage(),
                    "keep_changes", "take a snapshot");
            assertEquals(0, plain.stats().changeBytes());
        }
        try (HashKV kept = HashKV.open(folder.resolve("kept"), options.keepChanges(Duration.ofHours(1)).build())) {
            String start = kept.bookmark();
            overwriteAndCompact(kept, 200);
            assertEquals(200, read(kept, start, UNSYNCED).size());
            assertTrue(kept.stats().changeBytes() >= 200 * 100);
        }
    }

    @Test
    void badArgumentsAreRefused() {
        String start = db.bookmark();
        try (HashKV other = HashKV.open(folder.resolve("other"))) {
            assertThrows(ChangesLostException.class, () -> other.changes(start));
        }
        assertThrows(InvalidArgumentException.class, () -> db.changes("yesterday"));
        assertThrows(InvalidArgumentException.class, () -> db.changes(start + "\0"));
        assertThrows(InvalidArgumentException.class, () -> db.changes(start, Duration.ofMillis(-1)));
        assertThrows(TooLargeException.class, () -> db.changes(start, UNSYNCED.namespace("n".repeat(256))));
        assertThrows(NullPointerException.class, () -> db.changes(null));
        assertThrows(NullPointerException.class, () -> UNSYNCED.namespace(null));
        db.close();
        assertThrows(ClosedException.class, db::bookmark);
        assertThrows(ClosedException.class, () -> db.changes(start));
    }

    /** Receives the same large value many times, and never reads it. */
    static final class Ignorer {
        public static void main(String[] arguments) {
            try (HashKV db = HashKV.open(Path.of(arguments[0]))) {
                long bytes = 0;
                for (int i = 0; i < 1000; i++) {
                    try (Changes feed = db.changes(arguments[1])) {
                        bytes += feed.next().changes().getFirst().size();
                    }
                }
                System.out.println(bytes);
            }
        }
    }

    private static void overwriteAndCompact(HashKV store, int times) {
        for (int i = 0; i < times; i++) {
            store.put(KEY, noise(i, 100));
        }
        store.compact();
    }

    private static List<Commit> read(HashKV store, String after, ChangeFilter filter) {
        try (Changes feed = store.changes(after, filter, Duration.ZERO)) {
            return feed.stream().toList();
        }
    }

    private static List<String> describe(List<Commit> commits) {
        return commits.stream()
                .map(commit -> commit.changes().stream().map(ChangesTest::describe).collect(Collectors.joining(", ")))
                .toList();
    }

    private static String describe(Change change) {
        return change.kind() + " " + change.namespace() + "/" + text(change.key()) + "=" + text(change.value());
    }
}
