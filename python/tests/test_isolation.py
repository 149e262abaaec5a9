"""Transactions and snapshots."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import pytest

import hashkv


def test_a_with_block_commits_across_namespaces(db):
    with db.transaction() as txn:
        txn["a"] = "1"
        txn.namespace("users")["ann"] = "31"
        assert (txn, db) == ({b"a": b"1"}, {})
    assert (db, db.namespace("users")) == ({b"a": b"1"}, {b"ann": b"31"})
    with pytest.raises(hashkv.ClosedError):
        txn["b"] = "2"


def test_an_exception_rolls_back(db):
    txn = db.transaction()
    txn["a"] = "1"
    with pytest.raises(KeyError), txn:
        txn["missing"]
    assert (db, repr(txn)) == ({}, f"<hashkv.Transaction {str(db.path)!r} finished>")


def test_a_transaction_can_commit_or_roll_back_inside_its_with_block(db):
    with db.transaction() as txn:
        txn["a"] = "1"
        txn.rollback()
    with db.transaction() as txn:
        txn["b"] = "2"
        txn.commit()
    assert db == {b"b": b"2"}


def test_closing_a_namespace_does_not_end_its_transaction(db):
    with db.transaction() as txn:
        users = txn.namespace("users")
        users["ann"] = "31"
        with pytest.raises(TypeError, match="whole transaction"), users:
            pass
        users.close()
        assert not txn.finished
        txn.close()
    assert db.namespaces() == []


def test_a_transaction_block_raises_if_the_store_was_closed_inside_it(db):
    txn = db.transaction()
    txn["a"] = "1"
    with pytest.raises(hashkv.ClosedError), txn:
        db.close()


def test_transact_retries_conflicts_up_to_the_attempt_limit(db):
    runs = []

    def conflict_twice(txn):
        runs.append(txn.get("n"))
        if len(runs) % 3:
            db.increment("n")
        txn["done"] = "yes"
        return len(runs)

    assert db.transact(conflict_twice) == 3
    del db["done"]
    with pytest.raises(hashkv.ConflictError):
        db.transact(conflict_twice, attempts=2)
    assert runs == [None, b"1", b"2", b"2", b"3"]
    assert "done" not in db


def test_transact_refuses_a_coroutine_function(db):
    async def never_awaited(txn):
        txn["a"] = "1"

    with pytest.raises(TypeError, match="plain function"):
        db.transact(never_awaited)


def test_threads_lose_no_update(db):
    def add_one(txn):
        txn["n"] = str(int(txn.get("n", 0)) + 1)

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(db.transact, [add_one] * 1000))
    assert db["n"] == b"1000"


def test_a_snapshot_ignores_later_changes_and_is_read_only(db):
    db.namespace("users")["ann"] = "31"
    with db.snapshot() as snapshot:
        db.drop_namespace("users")
        assert snapshot.namespaces() == ["users"]
        assert snapshot.namespace("users").typed(hashkv.JSON) == {b"ann": 31}
        with pytest.raises(TypeError):
            snapshot["key"] = "value"
    with pytest.raises(hashkv.ClosedError):
        snapshot.get("key")


@pytest.mark.parametrize("method", ["snapshot", "transaction", "__iter__"])
def test_snapshots_transactions_and_iterators_cannot_be_pickled(db, method):
    with pytest.raises(TypeError, match="pickle"):
        pickle.dumps(getattr(db, method)())
