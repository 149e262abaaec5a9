"""Wrong use ends in an exception, never in a crash or a panic."""

import contextlib
import inspect
import itertools
import sys
from datetime import timedelta

import pytest

import hashkv

ODD_ARGUMENTS = [None, "", "key", b"\0", -1, 2**64, 2**63 - 1, 1e18, timedelta.max, [[]], print]


@pytest.mark.parametrize(
    "make",
    [
        lambda db: db,
        lambda db: db.snapshot(),
        lambda db: db.transaction(),
        lambda db: db.open_value("key").detach(),
        lambda db: db.create_value("key"),
        lambda db: hashkv.Batch(),
    ],
    ids=["store", "snapshot", "transaction", "reader", "writer", "batch"],
)
def test_every_method_with_odd_arguments(db, make, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    db["key"] = "1"
    subject = make(db)
    names = [name for name, _ in inspect.getmembers(subject, callable) if name[0] != "_"]
    closing_methods = {"close", "commit", "discard", "rollback"}
    for name in sorted(names, key=closing_methods.__contains__):
        for count in range(4):
            for arguments in itertools.product(ODD_ARGUMENTS, repeat=count):
                # A Rust panic is a BaseException, and is not suppressed.
                with contextlib.suppress(Exception):
                    getattr(subject, name)(*arguments)
    db.close()
    assert hashkv.verify(db.path).is_sound


def test_objects_cannot_be_made_without_a_handle(db):
    for make in (
        lambda: object.__new__(hashkv.Store),
        lambda: hashkv.Store.__new__(hashkv.Store),
        lambda: hashkv.Snapshot.__new__(hashkv.Store, db._db),
        lambda: type(iter(db))(),
        lambda: hashkv.Store.put(db.snapshot(), "key", "value"),
        lambda: setattr(db.snapshot(), "__class__", hashkv.Store),
    ):
        with pytest.raises(TypeError):
            make()


def test_an_argument_that_closes_the_store_causes_closed_error(db):
    def keys():
        yield "key"
        db.close()

    with pytest.raises(hashkv.ClosedError):
        db.get_many(keys())


def test_calls_leak_no_references(db):
    key, value, default = bytearray(b"key"), bytes(100), object()
    before = [sys.getrefcount(each) for each in (key, value, default, db)]
    for _ in range(100):
        db.put(key, value)
        db.get(key, default), db.get("absent", default), db.get_many([key]), db.get_pinned(key)
        db.pop(key)
        with contextlib.suppress(KeyError):
            db[key]
    assert [sys.getrefcount(each) for each in (key, value, default, db)] == before


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
@pytest.mark.parametrize("read", ["db['key']", "db.get_many(['key'])", "list(db.values())"])
def test_reading_a_value_that_does_not_fit_in_memory_raises_memory_error(run_script, read):
    output = run_script(f"""
        import resource
        db = hashkv.open(path)
        db["key"] = bytes(64 << 20)
        with open("/proc/self/status") as status:
            used = int(status.read().split("VmData:")[1].split()[0]) << 10
        resource.setrlimit(resource.RLIMIT_DATA, (used + (32 << 20), resource.RLIM_INFINITY))
        try:
            {read}
        except MemoryError:
            print("refused")
    """)
    assert output == "refused"


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_pop_keeps_the_value_if_it_runs_out_of_memory(run_script):
    output = run_script("""
        import resource
        db = hashkv.open(path)
        db["key"] = bytes(64 << 20)
        with open("/proc/self/status") as status:
            used = int(status.read().split("VmData:")[1].split()[0]) << 10
        for room in 32, 96, 256:
            resource.setrlimit(resource.RLIMIT_DATA, (used + (room << 20), resource.RLIM_INFINITY))
            try:
                print(len(db.pop("key")) >> 20, "key" in db)
                break
            except MemoryError:
                assert "key" in db
    """)
    assert output == "64 False"
