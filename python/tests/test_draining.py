"""Emptying a mapping item by item takes work in proportion to its size."""

import shelve

import pytest

import hashkv
from hashkv._mapping import Readable

COUNT = 300


@pytest.fixture
def scan_counts(monkeypatch):
    """Counts the scans that are begun, and the entries taken from them."""
    counts, scan = {"scans": 0, "entries": 0}, Readable._scan

    def count_entry(entry):
        counts["entries"] += 1
        return entry

    def counted_scan(self, keys_only, *selection):
        assert keys_only
        assert selection == (None, (None, None), False, False), "a sorted scan reads every key"
        counts["scans"] += 1
        return map(count_entry, scan(self, keys_only, *selection))

    monkeypatch.setattr(Readable, "_scan", counted_scan)
    return counts


def pop_items(mapping):
    while mapping:
        mapping.popitem()


def delete_first_keys(mapping):
    while mapping:
        del mapping[next(iter(mapping))]


@pytest.mark.parametrize("drain", [pop_items, delete_first_keys, lambda mapping: mapping.clear()])
@pytest.mark.parametrize(
    "wrap",
    [
        lambda db: db,
        lambda db: db.typed(hashkv.TEXT),
        hashkv.dbm.Database,
        lambda db: shelve.Shelf(hashkv.dbm.Database(db), writeback=True),
    ],
    ids=["store", "typed", "dbm", "shelf"],
)
def test_each_key_is_fetched_once(db, scan_counts, wrap, drain):
    mapping = wrap(db)
    mapping.update((str(number), "value") for number in range(COUNT))
    drain(mapping)
    assert len(db) == 0
    assert scan_counts["entries"] <= COUNT
    assert db.stats().snapshots == 0
    getattr(mapping, "close", db.close)()


@pytest.mark.parametrize("wrap", [lambda txn: txn, lambda txn: txn.typed(hashkv.TEXT)])
def test_a_transaction_is_not_rescanned_for_each_item(db, scan_counts, wrap, monkeypatch):
    db.put_many((str(number), "value") for number in range(COUNT))
    with db.transaction() as txn, monkeypatch.context() as patch:
        patch.setattr(hashkv.Transaction, "__len__", None)
        pop_items(wrap(txn))
    assert len(db) == 0
    assert scan_counts == {"scans": 2, "entries": COUNT}


def test_popitem_sees_writes_made_in_the_transaction(db):
    db.namespace("jobs").update(a="1", b="2", c="3")
    with db.transaction() as txn:
        jobs = txn.namespace("jobs")
        jobs.popitem()
        changed, deleted = jobs
        jobs.update({changed: "changed", "new": "4"})
        del jobs[deleted]
        assert dict([jobs.popitem(), jobs.popitem()]) == {changed: b"changed", b"new": b"4"}
        assert not jobs
        jobs.update(d="5", e="6")
        assert jobs
        assert not txn
    assert db.stats().snapshots == 0
    with pytest.raises(hashkv.ClosedError):
        jobs.popitem()
