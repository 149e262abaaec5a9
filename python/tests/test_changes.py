"""What the change feed gives, and when it refuses."""

import os
import pickle
import random
import sys
from datetime import timedelta

import pytest

import hashkv

LARGE = (4 << 20) + 1


def summary(commits):
    return [[(c.kind, c.namespace, c.key, c.value) for c in commit.changes] for commit in commits]


def since(db, start, **selection):
    return list(db.changes(start, timeout=0, unsynced=True, **selection))


def open_files():
    return len(os.listdir("/dev/fd"))


def test_every_kind_of_change_comes_in_its_commit(db):
    start = db.bookmark()
    db.put("a", "", ttl=60)
    expires_at = db.metadata("a").expires_at
    with db.transaction() as txn:
        del txn["a"]
    batch = hashkv.Batch()
    batch.put("b", "12")
    batch.select_namespace("users")
    batch.put("ann", "31")
    db.write(batch)
    db.clear()
    db.drop_namespace("users")
    commits = since(db, start)
    assert summary(commits) == [
        [("put", "", b"a", b"")],
        [("delete", "", b"a", None)],
        [("put", "", b"b", b"12"), ("put", "users", b"ann", b"31")],
        [("clear", "", None, None)],
        [("drop", "users", None, None)],
    ]
    details = [(commit.changes[0].expires_at, commit.changes[0].size) for commit in commits]
    assert details == [(expires_at, 0), (None, 0), (None, 2), (None, 0), (None, 0)]
    assert repr(commits[2].changes[1]) == "<hashkv.Change put namespace='users' key=b'ann' size=2>"
    assert commits[2].changes[0].open_value().read() == b"12"
    with pytest.raises(hashkv.InvalidArgumentError, match="only a put"):
        commits[1].changes[0].open_value()
    for index, commit in enumerate(commits):
        assert summary(since(db, commit.bookmark)) == summary(commits[index + 1 :])


def test_filters(db):
    start = db.bookmark()
    users = db.namespace("users")
    db.put_many({"ann": "1", "bob": "2"})
    users.put_many({"ann": "3", "bob": "4"})
    users.clear()

    def values(store, **selection):
        return [[c.value for c in commit.changes] for commit in since(store, start, **selection)]

    assert values(db, prefix="a") == [[b"1"], [b"3"], [None]]
    assert values(db, namespace="users") == values(users) == [[b"3", b"4"], [None]]
    assert values(db, namespace="", prefix=b"b") == [[b"2"]]
    assert values(users, namespace="") == [[b"1", b"2"]]
    assert values(db, namespace="absent") == []


def test_a_feed_continues_after_a_timeout_with_a_bookmark_past_skipped_commits(db):
    start = db.bookmark()
    feed = db.changes(start.encode(), prefix="a", timeout=timedelta(0), unsynced=True)
    db["a"], db["b"] = "1", "2"
    assert feed.bookmark() == start
    assert next(feed).bookmark == feed.bookmark() != db.bookmark()
    assert (list(feed), feed.bookmark()) == ([], db.bookmark())
    db["a"] = "3"
    assert summary(feed) == [[("put", "", b"a", b"3")]]


def test_by_default_a_commit_comes_once_it_is_synced(path):
    with hashkv.open(path, sync="never") as db:
        feed = db.changes(db.bookmark(), timeout=0)
        db["a"] = "1"
        assert list(feed) == []
        db.sync()
        assert summary(feed) == [[("put", "", b"a", b"1")]]


def test_a_snapshot_ends_at_its_bookmark(db):
    db["before"] = "1"
    with db.snapshot() as snapshot:
        db["after"] = "2"
        assert summary(since(db, snapshot.bookmark())) == [[("put", "", b"after", b"2")]]
    with pytest.raises(hashkv.ClosedError):
        snapshot.bookmark()


def test_kept_changes_come_decompressed_after_compaction(path):
    hashkv.configure(path, keep_changes=3600, keep_changes_size="64MiB", compression="zstd")
    values = [b"%d apples, " % number * 100 for number in range(200)] + [b"z" * LARGE]
    with hashkv.open(path) as db:
        start = db.bookmark()
        for value in values:
            db["key"] = value
        assert db.stats().compression_ratio > 2
        db["key"] = "last"
        db.compact()
        assert db.stats().change_bytes > 0
        assert [commit.changes[0].value for commit in since(db, start)] == [*values, b"last"]


def test_a_lagging_feed_and_an_old_bookmark_raise_changes_lost(db_with_garbage):
    db = db_with_garbage
    start = db.bookmark()
    lagging = db.changes(start, timeout=0, unsynced=True)
    for _ in range(200):
        db["key"] = bytes(500)
    db.compact()
    assert db.stats().change_bytes == 0
    for read in lambda: since(db, start), lambda: list(lagging), lambda: next(lagging):
        with pytest.raises(hashkv.ChangesLostError, match="take a snapshot"):
            read()


def test_a_bookmark_of_another_store_or_history_raises_changes_lost(db, tmp_path):
    db.backup(tmp_path / "backup")
    db["key"] = "1"
    for name, cause in ("other", "another store"), ("backup", "another history"):
        with hashkv.open(tmp_path / name) as other:
            other["key"] = "2"
            with pytest.raises(hashkv.ChangesLostError, match=cause):
                other.changes(db.bookmark())


def test_bad_arguments_are_refused_at_once(db):
    start = db.bookmark()
    for malformed in "", "yesterday", start[:-1], start + "0", b"\xff":
        with pytest.raises(hashkv.InvalidArgumentError, match="is not a bookmark"):
            db.changes(malformed)
    with pytest.raises(TypeError, match="expected a bookmark, not NoneType"):
        db.changes(None)
    for timeout in -1, float("nan"):
        with pytest.raises(hashkv.InvalidArgumentError, match="timeout"):
            db.changes(start, timeout=timeout)
    with pytest.raises(TypeError, match="seconds"):
        db.changes(start, timeout="1s")
    with pytest.raises(TypeError, match="pickled"):
        pickle.dumps(db.changes(start))


@pytest.mark.parametrize("blob_threshold", ["1MiB", "8MiB"])
def test_a_large_value_stays_readable_after_it_is_overwritten(path, blob_threshold):
    value = random.randbytes(LARGE)
    with hashkv.open(path, blob_threshold=blob_threshold) as db:
        start = db.bookmark()
        db["key"] = value
        ((change,),) = [commit.changes for commit in since(db, start)]
        db["key"] = "small"
        db.compact()
        assert (change.size, change.value == value) == (LARGE, True)
        with change.open_value() as file, change.open_value() as other:
            file.seek(-5, os.SEEK_END)
            assert (other.read(5), file.read()) == (value[:5], value[-5:])
        copy = pickle.loads(pickle.dumps(change))
    assert copy.value == value
    with pytest.raises(hashkv.ClosedError):
        assert change.value


def test_a_list_of_large_values_holds_few_files_and_never_gives_a_wrong_value(path):
    with hashkv.open(path, compression="zstd", sync="never", auto_compact=False) as db:
        start = db.bookmark()
        for number in range(70):
            db[str(number)] = bytes([number]) * LARGE
        before = open_files()
        changes = [commit.changes[0] for commit in since(db, start)]
        assert open_files() <= before + 64
        assert [change.open_value().read(1)[0] for change in changes] == list(range(70))
        db["0"] = db["69"] = "small"
        db.compact()
        assert changes[0].value == bytes(LARGE)
        with pytest.raises(hashkv.ChangesLostError):
            assert changes[69].value
        before = open_files()
        changes.clear()
        assert open_files() < before


def test_closing_a_feed_releases_its_files(db):
    start = db.bookmark()
    db["key"] = "1"
    before = open_files()
    with db.changes(start, unsynced=True) as feed:
        assert open_files() > before
    assert open_files() == before
    assert (list(feed), feed.bookmark()) == ([], start)


def test_an_exception_during_delivery_never_skips_the_commit(db, monkeypatch):
    feed = db.changes(db.bookmark(), timeout=0, unsynced=True)
    db["a"], db["b"] = "1", "2"
    with monkeypatch.context() as patch:
        patch.setattr(hashkv.Change, "__init__", lambda *_: sys.exit())
        with pytest.raises(SystemExit):
            next(feed)
    with pytest.raises(hashkv.ClosedError, match="open another"):
        next(feed)
    assert len(since(db, feed.bookmark())) == 2
