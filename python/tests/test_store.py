"""Opening, closing, namespaces, maintenance and their errors."""

import errno
import importlib.metadata
import os
import pickle
import subprocess
import sys
from datetime import timedelta
from pathlib import Path

import pytest

import hashkv
import hashkv.aio


@pytest.mark.parametrize("path_type", [str, os.fsencode, Path])
def test_any_kind_of_path(tmp_path, path_type):
    path = tmp_path / os.fsdecode(b"not utf-8 \xff")
    with hashkv.open(path_type(path)) as db:
        assert db.path == path


def test_repr(path):
    with hashkv.open(path, shared=True) as db:
        users = db.namespace("users")
        assert repr(users) == f"<hashkv.Store {str(path)!r} namespace='users' shared>"
        assert repr(users.snapshot()) == f"<hashkv.Snapshot {str(path)!r} namespace='users'>"
    with hashkv.open(path, read_only=True) as db:
        pass
    assert repr(db) == f"<hashkv.Store {str(path)!r} read-only closed>"


def test_every_option_reaches_the_engine(path):
    options = {
        "sync": ("always", "always"),
        "sync_interval": (timedelta(milliseconds=250), "250ms"),
        "sync_every": (10, "10"),
        "segment_size": (1 << 20, "1MiB"),
        "blob_threshold": ("64 KiB", "64KiB"),
        "auto_compact": (False, "false"),
        "garbage_ratio": (0.25, "0.25"),
        "compaction_rate": (None, "off"),
        "create": (True, "true"),
        "read_only": (False, "false"),
        "shared": (True, "true"),
        "mmap": (False, "false"),
        "file_mode": (0o640, "640"),
        "ordered": (True, "true"),
        "max_size": (1 << 30, "1GiB"),
        "compression": ("zstd", "zstd"),
        "keep_changes": (timedelta(days=1), "86400s"),
        "keep_changes_size": (None, "off"),
    }
    assert options.keys() == hashkv.OpenOptions.__annotations__.keys()
    with hashkv.open(path, **{name: given for name, (given, _) in options.items()}) as db:
        assert db.options == {name: text for name, (_, text) in options.items()}


def test_bad_options_create_nothing(path):
    with pytest.raises(hashkv.InvalidOptionError, match="segment_size"):
        hashkv.open(path, segment="1MiB")
    with pytest.raises(ValueError, match="always"):
        hashkv.open(path, sync="never,read_only=true")
    with pytest.raises(TypeError, match="sync cannot be of type list"):
        hashkv.open(path, sync=[])
    with pytest.raises(TypeError, match="progress"):
        hashkv.open(path, progress=True)
    assert not path.exists()


def test_opening_a_missing_store_or_an_unrelated_folder_fails(tmp_path, path):
    with pytest.raises(hashkv.NoStoreError):
        hashkv.open(path, create=False)
    (tmp_path / "letter.txt").write_text("Dear Ann")
    with pytest.raises(hashkv.NotAStoreError):
        hashkv.open(tmp_path)
    with pytest.raises(TypeError, match=r"hashkv\.open"):
        hashkv.Store(path)


def test_an_io_error_has_an_errno_and_can_be_pickled(tmp_path):
    with pytest.raises(hashkv.IoError) as caught:
        hashkv.open(tmp_path / ("x" * 300))
    copy = pickle.loads(pickle.dumps(caught.value))
    assert (type(copy), str(copy)) == (hashkv.IoError, str(caught.value))
    assert copy.errno == errno.ENAMETOOLONG


def test_a_second_writer_is_refused_but_a_reader_is_allowed(db, path):
    with pytest.raises(hashkv.LockedError, match="read_only"):
        hashkv.open(path)
    with hashkv.open(path, read_only=True) as reader:
        db["key"] = "value"
        assert reader["key"] == b"value"
        with pytest.raises(hashkv.ReadOnlyError):
            reader["key"] = "other"


def test_dropping_the_last_handle_closes_the_store(path):
    hashkv.open(path).namespace("users")["ann"] = "31"
    with hashkv.open(path) as db:
        assert db.namespace("users") == {b"ann": b"31"}


def test_closing_a_namespace_leaves_its_parent_open(db):
    with db.namespace("users") as users:
        users["ann"] = "31"
    with db.snapshot() as snapshot:
        snapshot.namespace("users").close()
        assert snapshot.namespace("users") == users == {b"ann": b"31"}


def test_everything_closes_with_the_store(db):
    db.put_many({"a": "1", "b": "2"})
    users, snapshot, txn, keys = db.namespace("users"), db.snapshot(), db.transaction(), iter(db)
    file = db.create_value("file")
    next(keys)
    db.close()
    db.close()
    assert users.closed
    for call in (
        *(db.sync, db.compact, db.stats, db.snapshot, db.transaction, db.clear, db.__enter__),
        *(db.__len__, db.__iter__, keys.__next__, keys.__next__, txn.commit, file.close),
        lambda: db["a"],
        lambda: db.put("a", "1"),
        lambda: users.get("a"),
        lambda: snapshot["a"],
        lambda: pickle.dumps(db),
    ):
        with pytest.raises(hashkv.ClosedError):
            call()


def test_namespaces_and_a_batch_across_them(db):
    db["old"] = "1"
    batch = hashkv.Batch()
    batch.delete("old")
    batch.select_namespace("users")
    batch.put("ann", "31")
    assert len(batch) == 2
    db.write(batch)
    assert (db, db.namespace("users"), db.namespaces()) == ({}, {b"ann": b"31"}, ["users"])
    assert [db.drop_namespace("users"), db.drop_namespace("users")] == [True, False]
    batch.clear()
    assert not batch


def test_compaction_reports_progress_and_frees_space(db_with_garbage):
    before, contents, reports = db_with_garbage.stats(), dict(db_with_garbage), []
    db_with_garbage.pause_compaction()
    db_with_garbage.resume_compaction()
    db_with_garbage.compact(progress=lambda done, total: reports.append((done, total)))
    after = db_with_garbage.stats()
    assert reports[-1][0] == reports[-1][1] > 0
    assert (after.keys, db_with_garbage) == (500, contents)
    assert after.dead_bytes < before.dead_bytes
    assert sum(segment.bytes for segment in after.segments) < before.disk_bytes


def test_an_exception_from_progress_stops_the_work(db_with_garbage):
    with pytest.raises(ZeroDivisionError):
        db_with_garbage.compact(progress=lambda done, total: 1 / 0)
    assert db_with_garbage.stats().dead_bytes > 0


def test_backup(db_with_garbage, tmp_path):
    report = db_with_garbage.backup(tmp_path / "copy")
    assert report.copied_bytes + report.linked_bytes > 0
    with hashkv.open(tmp_path / "copy") as copy:
        assert copy == db_with_garbage


def test_damage_is_raised_found_and_repaired(db, path, tmp_path):
    db.put_many({"sound": "1"})
    db["hit"] = "a value to look for"
    db["later"] = "2"
    db.close()
    assert hashkv.verify(path).is_sound
    [file] = [file for file in path.iterdir() if b"to look for" in file.read_bytes()]
    file.write_bytes(file.read_bytes().replace(b"to look for", b"to look far"))

    with pytest.raises(hashkv.CorruptionError, match=file.name), hashkv.open(path) as damaged:
        damaged["hit"]
    assert {damage.file for damage in hashkv.verify(path).damage} == {file.name}
    report = hashkv.repair(path, tmp_path / "saved")
    assert (report.keys, report.lost_bytes > 0) == (2, True)
    with hashkv.open(tmp_path / "saved") as saved:
        assert saved == {b"sound": b"1", b"later": b"2"}


def test_the_command(db, path):
    def command(*arguments):
        result = subprocess.run([sys.executable, "-m", "hashkv", *arguments], capture_output=True)
        return result.returncode, result.stdout

    db["key"] = "value"
    assert command("get", path, "key") == (0, b"value")
    assert command("get", path, "absent") == (1, b"")
    assert command("frobnicate") == (2, b"")
    assert command("--version") == (0, f"hashkv {hashkv.__version__}\n".encode())


def test_the_version_matches_the_package_metadata():
    assert hashkv.__version__ == importlib.metadata.version("libhashkv")


@pytest.mark.parametrize("module", [hashkv, hashkv.aio, hashkv.dbm], ids=lambda m: m.__name__)
def test_everything_public_is_documented(module):
    for name in module.__all__:
        member = getattr(module, name)
        assert member.__doc__, name
        ours = [base for base in getattr(member, "__mro__", ()) if "hashkv" in base.__module__]
        for attribute, value in (item for base in ours for item in vars(base).items()):
            if attribute[0] != "_" and (callable(value) or isinstance(value, property)):
                assert value.__doc__, f"{name}.{attribute}"


def test_an_expiry_time_can_be_copied_exactly(db):
    for number in range(20):
        db.put("first", "", ttl=3600 + number / 1000)
        deadline = db.metadata("first").expires_at
        batch = hashkv.Batch()
        batch.put_until("batched", "", deadline)
        db.write(batch)
        with db.create_value("streamed", ttl=1) as file:
            file.expire_at(deadline)
        assert db.metadata("batched").expires_at == db.metadata("streamed").expires_at == deadline


def test_a_past_expiry_time_expires_the_key_and_an_invalid_one_is_refused(db):
    batch = hashkv.Batch()
    batch.put_until("past", "", -1)
    for deadline, words in (float("nan"), "finite"), (1e300, "1,000 years"):
        with pytest.raises(hashkv.InvalidArgumentError, match=words):
            batch.put_until("key", "", deadline)
    db.write(batch)
    assert list(db) == []


def test_max_key_len_is_the_longest_allowed_key(db):
    db[bytes(hashkv.MAX_KEY_LEN)] = ""
    with pytest.raises(hashkv.TooLargeError):
        db[bytes(hashkv.MAX_KEY_LEN + 1)] = ""


def test_only_a_forced_backup_overwrites_newer_writes(db, tmp_path):
    copy = tmp_path / "copy"
    db.backup(copy)
    with hashkv.open(copy) as newer:
        newer["key"] = "value"
    with pytest.raises(hashkv.InvalidArgumentError):
        db.backup(copy)
    db.backup(copy, force=True)
    with hashkv.open(copy) as replaced:
        assert not replaced


def test_a_torn_tail_is_reported_but_is_not_damage(run_script, path):
    run_script("""
        import os
        db = hashkv.open(path, sync="never", segment_size="64KiB")
        db["key"] = "the value to tear"
        os._exit(0)
    """)
    assert hashkv.verify(path).torn_tail is None
    (path / "hashkv.lock").unlink()
    [log] = path.glob("*.log")
    log.write_bytes(log.read_bytes().replace(b"to tear", b"is torn"))
    report = hashkv.verify(path)
    assert (report.is_sound, report.torn_tail.file) == (True, log.name)
    assert report.torn_bytes > len("the value to tear")


def test_a_cache_counts_hits_misses_and_evictions(path):
    with hashkv.open(path, max_size="4MiB") as cache:
        cache["key"] = "value"
        for key in "key", "key", "absent":
            cache.get(key)
        stats = cache.stats()
        assert (stats.hits, stats.misses, stats.evictions) == (2, 1, 0)
        for number in range(10_000):
            cache[str(number)] = bytes(1000)
        assert cache.stats().evictions > 5000
