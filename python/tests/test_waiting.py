"""Waiting for a process that was stopped in the middle of a commit."""

import asyncio
import contextlib
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

import hashkv
import hashkv.aio

OTHER_WRITER = """
import hashkv, sys
db = hashkv.open(sys.argv[1], shared=True, auto_compact=False)
print(flush=True)
while True:
    db["theirs"] = bytes(1000)
"""


@pytest.fixture
def db(path):
    with hashkv.open(path, shared=True, auto_compact=False) as store:
        store["kept"] = "1"
        yield store


@pytest.fixture
def other(db, path):
    """Another writer, stopped at random until it is caught holding the lock."""
    command = [sys.executable, "-c", OTHER_WRITER, path]
    with ThreadPoolExecutor(1) as pool, subprocess.Popen(command, stdout=subprocess.PIPE) as other:
        try:
            other.stdout.readline()
            for _ in range(1000):
                time.sleep(0.001)
                other.send_signal(signal.SIGSTOP)
                os.waitpid(other.pid, os.WUNTRACED)
                if all(is_held_up(db) for _ in range(4)):
                    break
                other.send_signal(signal.SIGCONT)
            # A thread waits too. The test runs only if that lets go of the GIL.
            put = pool.submit(db.put, "patient", "1")
            yield other
        finally:
            other.kill()
        put.result()


def is_held_up(db):
    """A cancelled call gives up only if it has had to wait."""
    cancellation = hashkv._native.Cancellation()
    cancellation.cancel()
    with cancellation, contextlib.suppress(hashkv.Error):
        db["probe"] = "1"
        return False
    return True


@contextlib.contextmanager
def alarm(handler):
    previous = signal.signal(signal.SIGALRM, handler)
    signal.setitimer(signal.ITIMER_REAL, 0.05)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, previous)


def assert_nothing_written(db):
    db["after"] = "1"
    assert set(db) - {b"theirs", b"probe", b"patient"} == {b"kept", b"after"}
    assert (db["kept"], db.ttl("kept"), db.namespaces()) == (b"1", None, [])


def test_ctrl_c_ends_the_wait_of_every_write(db, other):
    for write in (
        lambda: db.put("new", "1"),
        lambda: db.update(new="1"),
        lambda: db.put_many({"new": "1"}),
        lambda: db.setdefault("new"),
        lambda: db.increment("kept"),
        lambda: db.set_ttl("kept", 100),
        lambda: db.delete("kept"),
        lambda: db.pop("kept"),
        lambda: db.insert_record("1"),
        lambda: db.transact(lambda txn: txn.put("new", "1")),
        lambda: db.transact(lambda txn: txn.insert_record("1")),
        lambda: db.create_value("new").close(),
        lambda: db.namespace("new"),
        db.clear,
        db.compact,
    ):
        with pytest.raises(KeyboardInterrupt), alarm(signal.default_int_handler):
            write()
    other.kill()
    assert_nothing_written(db)


def test_a_handler_that_raises_nothing_may_use_the_store_and_the_write_goes_on(db, other):
    def handler(*_):
        other.kill()
        db.increment("n")

    with alarm(handler):
        assert db.increment("n") == 2


def test_a_handler_may_close_the_store(db, other):
    mine = hashkv.open(db.path, shared=True)
    with pytest.raises(hashkv.ClosedError), alarm(lambda *_: mine.close()):
        mine["new"] = "1"
    other.kill()
    assert_nothing_written(db)


def test_ctrl_c_ends_a_program_that_imported_us_in_another_thread(db, other):
    script = """
import signal, sys, threading
importer = threading.Thread(target=__import__, args=["hashkv"])
importer.start()
importer.join()
import hashkv
signal.signal(signal.SIGALRM, lambda *_: sys.exit(7))
signal.setitimer(signal.ITIMER_REAL, 0.3)
with hashkv.open(sys.argv[1], shared=True) as db:
    db["new"] = "1"
"""
    assert subprocess.run([sys.executable, "-c", script, db.path], timeout=60).returncode == 7


def test_cancelling_a_task_ends_its_wait(db, other):
    async def main():
        store = hashkv.aio.AsyncStore(db)
        for write in store.put("new", "1"), store.transact(lambda txn: txn.put("new", "1")):
            with pytest.raises(TimeoutError):
                await asyncio.wait_for(write, 0.05)

    # This returns only once the loop's threads have ended.
    asyncio.run(main())
    other.kill()
    assert_nothing_written(db)
