"""Threads, the GIL and signals."""

import contextlib
import signal
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

import hashkv

needs_gil = pytest.mark.skipif(
    not getattr(sys, "_is_gil_enabled", lambda: True)(), reason="there is no GIL"
)


@contextlib.contextmanager
def watch_gil_releases():
    """Yields a list that another thread appends to, but only when this one releases the GIL."""
    releases, stop, interval = [], threading.Event(), sys.getswitchinterval()

    def record_releases():
        while not stop.wait(0.0001):
            releases.append(None)

    thread = threading.Thread(target=record_releases)
    sys.setswitchinterval(1000)
    thread.start()
    releases.clear()
    try:
        yield releases
    finally:
        stop.set()
        thread.join()
        sys.setswitchinterval(interval)


@needs_gil
@pytest.mark.parametrize(
    ("options", "wait"),
    [
        ({}, lambda db: db.sync()),
        ({}, lambda db: db.compact()),
        ({}, lambda db: db.backup(db.path.with_name("copy"))),
        ({"sync": "always"}, lambda db: db.put("key", "value")),
        ({"sync": "always"}, lambda db: db.transact(lambda txn: txn.put("key", "value"))),
        ({"mmap": False}, lambda db: db["key"]),
    ],
    ids=["sync", "compact", "backup", "durable put", "durable commit", "pread"],
)
def test_other_threads_run_while_a_call_waits(path, options, wait):
    with hashkv.open(path, **options) as db:
        db["key"] = "value"
        deadline = time.monotonic() + 30
        with watch_gil_releases() as releases:
            while not releases and time.monotonic() < deadline:
                wait(db)
            assert releases


@needs_gil
def test_the_short_path_keeps_the_gil(db):
    db["key"] = "value"
    with watch_gil_releases() as releases:
        for _ in range(100_000):
            db.get("key")
        assert not releases


@pytest.mark.parametrize("mmap", [True, False])
def test_close_races_with_other_threads(path, mmap):
    contents = {b"%d" % number: b"%d" % number * 50 for number in range(300)}

    def use_until_closed(db, use, ready):
        ready.wait()
        with contextlib.suppress(hashkv.ClosedError):
            while True:
                assert use(db)

    uses = [
        lambda db: db["7"] == contents[b"7"],
        lambda db: db.get_many(contents) == list(contents.values()),
        lambda db: dict(db.items()) == contents,
        lambda db: db.put_many(contents) is None,
        lambda db: db.compact() is None,
    ]
    with ThreadPoolExecutor(len(uses)) as pool:
        for attempt in range(10):
            ready = threading.Barrier(len(uses) + 1)
            with hashkv.open(path, mmap=mmap, segment_size="64KiB") as db:
                db.put_many(contents)
                users = [pool.submit(use_until_closed, db, use, ready) for use in uses]
                ready.wait()
                time.sleep(attempt / 500)
            for user in users:
                user.result()


def test_threads_share_an_iterator(path):
    with hashkv.open(path, mmap=False) as db, ThreadPoolExecutor(4) as pool:
        db.put_many((str(number), "value") for number in range(5000))
        shares = pool.map(list, [iter(db)] * 4)
        assert sorted(key for share in shares for key in share) == sorted(db)


def test_a_bytearray_changed_during_a_put_is_stored_intact(path):
    buffer, stop = bytearray(b"a" * 100_000), threading.Event()

    def change_buffer():
        while not stop.wait(0.0001):
            for contents in b"b" * 300_000, b"c" * 300_000, b"d" * 10:
                with contextlib.suppress(BufferError):
                    buffer[:] = contents
                time.sleep(0)

    with hashkv.open(path, blob_threshold="64KiB") as db, ThreadPoolExecutor(1) as pool:
        changer = pool.submit(change_buffer)
        try:
            for _ in range(100):
                db["key"] = buffer
                value = db["key"]
                assert value == value[:1] * len(value)
        finally:
            stop.set()
        changer.result()


def test_ctrl_c_stops_a_compaction(path, run_script):
    # The signal comes from a thread that can run only once compact has given up the GIL.
    output = run_script("""
        import os, signal, sys, threading
        signal.signal(signal.SIGINT, signal.default_int_handler)
        db = hashkv.open(path, segment_size="4KiB", auto_compact=False)
        for number in range(1500):
            db[str(number)] = db["garbage"] = bytes(1000)
        garbage = db.stats().dead_bytes
        go = threading.Event()
        sys.setswitchinterval(1000)
        threading.Thread(target=lambda: go.wait() and os.kill(os.getpid(), signal.SIGINT)).start()
        try:
            go.set()
            db.compact()
        except KeyboardInterrupt:
            print(db.stats().dead_bytes > garbage / 10, len(db))
    """)
    assert output == "True 1501"


def test_a_progress_callback_can_use_and_close_the_store(db_with_garbage):
    def write_and_close(done_bytes, total_bytes):
        db_with_garbage["new"] = db_with_garbage["7"]
        db_with_garbage.close()

    with pytest.raises(hashkv.ClosedError):
        db_with_garbage.compact(progress=write_and_close)


def test_a_kill_loses_nothing(path, run_script):
    script = """
        import os
        db = hashkv.open(path, sync="never")
        db.update((str(number), "value") for number in range(1000))
        os.kill(os.getpid(), 9)
    """
    run_script(script, status=-signal.SIGKILL)
    with hashkv.open(path) as db:
        assert len(db) == 1000
