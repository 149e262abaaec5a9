"""Forks, multiprocessing and pickled handles."""

import multiprocessing
import pickle
import shutil

import pytest

import hashkv

pytestmark = pytest.mark.filterwarnings("ignore:.*multi-threaded, use of fork:DeprecationWarning")
start_methods = pytest.mark.parametrize("method", ["fork", "forkserver", "spawn"])


def start(method, count, target, *args):
    context = multiprocessing.get_context(method)
    workers = [context.Process(target=target, args=args, daemon=True) for _ in range(count)]
    for worker in workers:
        worker.start()
    return workers


def assert_succeed(workers):
    for worker in workers:
        worker.join(60)
        worker.kill()
    assert [worker.exitcode for worker in workers] == [0] * len(workers)


def read_and_fail_to_write(users):
    assert users["ann"] == b"31"
    with pytest.raises(hashkv.ReadOnlyError):
        users["bob"] = "40"
    users.close()


@start_methods
def test_a_worker_gets_a_read_only_handle_and_the_parent_keeps_the_write_lock(db, path, method):
    users = db.namespace("users")
    users["ann"] = "31"
    assert_succeed(start(method, 1, read_and_fail_to_write, users))
    users["bob"] = "40"
    with pytest.raises(hashkv.LockedError):
        hashkv.open(path)


def count_to_a_hundred(db):
    for _ in range(100):
        db.increment("n")


@start_methods
def test_workers_write_to_a_shared_store(path, method):
    with hashkv.open(path, shared=True) as db:
        workers = start(method, 2, count_to_a_hundred, db)
        count_to_a_hundred(db)
        assert_succeed(workers)
        assert db["n"] == b"300"


def read_until_stopped(db, reading):
    reading.wait(60)
    while "stop" not in db:
        for number in range(500):
            assert db[str(number)] == str(number).encode() * 100


def test_forked_workers_read_while_the_parent_writes_and_compacts(db_with_garbage):
    reading = multiprocessing.get_context("fork").Barrier(5)
    workers = start("fork", 4, read_until_stopped, db_with_garbage, reading)
    reading.wait(60)
    for _ in range(5):
        for number in range(0, 500, 2):
            db_with_garbage[str(number)] = str(number) * 100
        db_with_garbage.compact()
    db_with_garbage["stop"] = ""
    assert_succeed(workers)


def use_inherited_handles(txn, keys, view):
    for call in txn.commit, keys.__next__:
        with pytest.raises(hashkv.ClosedError):
            call()
    assert view == b"value"


def test_transactions_and_iterators_are_closed_in_a_forked_child(db):
    db["key"] = "value"
    with db.transaction() as txn:
        txn.increment("n")
        assert_succeed(start("fork", 1, use_inherited_handles, txn, iter(db), db.get_pinned("key")))
    assert db["n"] == b"1"


def test_unpickling_works_from_any_folder_and_never_creates_a_store(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with hashkv.open("relative", shared=True) as db:
        db["n"] = "7"
        pickled = pickle.dumps(db.typed(hashkv.JSON))
    monkeypatch.chdir("/")
    assert pickle.loads(pickled) == {b"n": 7}
    shutil.rmtree(tmp_path / "relative")
    with pytest.raises(hashkv.NoStoreError):
        pickle.loads(pickled)


@pytest.mark.parametrize("options", [{}, {"shared": True, "max_size": "4MiB"}])
@pytest.mark.parametrize("replacement", ["new", "copy"])
def test_unpickling_refuses_a_different_store_at_the_same_path(
    path, tmp_path, options, replacement
):
    with hashkv.open(path, **options) as db:
        pickled = pickle.dumps(db.namespace("users"))
        db.drop_namespace("users")
    moved = path.rename(tmp_path / "moved")
    if replacement == "copy":
        shutil.copytree(moved, path)
    with hashkv.open(path) as other:
        other.put_many((str(number), bytes(1000)) for number in range(6000))
    with pytest.raises(hashkv.NoStoreError, match="not the store that was pickled"):
        pickle.loads(pickled)
    with hashkv.open(path) as other:
        assert (len(other), other.namespaces()) == (6000, [])
    shutil.rmtree(path)
    moved.rename(path)
    assert pickle.loads(pickled) == {}


def test_the_device_number_is_compared_only_if_the_mounts_are_the_same(db):
    db["key"] = "value"
    reopen, (*arguments, (store_id, device, inode, mounts)) = db.__reduce__()
    assert reopen(*arguments, (store_id, device + 1, inode, "another boot")) == db
    for identity in [
        (store_id, device + 1, inode, mounts),
        (store_id + 1, device, inode, "another boot"),
        (store_id, device, inode + 1, "another boot"),
    ]:
        with pytest.raises(hashkv.NoStoreError):
            reopen(*arguments, identity)


def test_a_pickle_without_an_identity_loads(db, path):
    db["key"] = "value"
    old_pickle = f"chashkv._store\n_reopen\n(V{path}\n((Vread_only\nVtrue\ntlV\ntR."
    assert pickle.loads(old_pickle.encode()) == {b"key": b"value"}
