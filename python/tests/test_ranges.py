"""Counting, deleting and scanning part of the keys."""

import contextlib

import pytest

import hashkv

KEYS = [b"a", b"b1", b"b2", b"b3", b"c"]


@pytest.fixture(params=[False, True], ids=["unordered", "ordered"])
def db(path, request):
    with hashkv.open(path, ordered=request.param) as store:
        store.put_many(dict.fromkeys(KEYS, "value"))
        yield store


@pytest.mark.parametrize("begin", [contextlib.nullcontext, hashkv.Store.transaction])
@pytest.mark.parametrize(
    ("selection", "selected"),
    [
        ({"prefix": "b"}, KEYS[1:4]),
        ({"start": "b2"}, KEYS[2:]),
        ({"end": "b2"}, KEYS[:2]),
        ({"prefix": "b", "start": "b2", "end": "z"}, KEYS[2:4]),
        ({"start": "c", "end": "a"}, []),
    ],
)
def test_count_and_delete_range_select_as_scan_does(db, begin, selection, selected):
    with db.snapshot() as before:
        with begin(db) as mapping:
            assert mapping.count(**selection) == mapping.delete_range(**selection) == len(selected)
            assert mapping.count() == len(KEYS) - len(selected)
        assert (before.count(**selection), before.count()) == (len(selected), len(KEYS))
    assert set(db) == set(KEYS) - set(selected)


def test_delete_range_needs_a_range(db):
    with pytest.raises(hashkv.InvalidArgumentError, match="use clear"):
        db.delete_range()
    assert len(db) == len(KEYS)


@pytest.mark.parametrize("limit", range(7))
def test_a_scan_ends_at_its_limit(db, limit):
    assert list(db.scan_keys(sorted=True, limit=limit)) == KEYS[:limit]
    assert list(dict(db.scan(reverse=True, limit=limit))) == KEYS[::-1][:limit]
    assert len(list(db.scan(limit=limit))) == min(limit, len(KEYS))


def test_a_bad_limit_is_refused(db):
    with pytest.raises(hashkv.InvalidArgumentError, match="0 or more"):
        db.scan(limit=-1)
    with pytest.raises(TypeError, match="limit"):
        db.scan(limit=1.5)


def test_the_snapshot_is_released_with_the_last_entry(db):
    keys = db.scan_keys("b", limit=2)
    assert (next(keys), db.stats().snapshots) == (b"b1", 1)
    assert (next(keys), db.stats().snapshots) == (b"b2", 0)


@pytest.mark.parametrize(("key", "conflicts"), [("b11", True), ("b2", True), ("b21", False)])
def test_a_transaction_has_read_only_up_to_the_limit(db, key, conflicts):
    txn = db.transaction()
    txn["first"] = b",".join(txn.scan_keys("b", limit=2))
    db[key] = "changed"
    with pytest.raises(hashkv.ConflictError) if conflicts else contextlib.nullcontext():
        txn.commit()
    assert ("first" in db) != conflicts


def test_keep_ttl_gives_the_ttl_only_to_a_new_key(db):
    assert db.increment("n", 1, 1000, keep_ttl=True) == 1
    deadline = db.metadata("n").expires_at
    assert db.increment("n", 1, 5000, keep_ttl=True) == 2
    assert db.transact(lambda txn: txn.increment("n", ttl=5000, keep_ttl=True)) == 3
    assert db.metadata("n").expires_at == deadline is not None
    db.increment("n", ttl=5000)
    assert db.metadata("n").expires_at > deadline
