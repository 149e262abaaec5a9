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
def stopped_writer(db, path):
    """Another writing process, stopped with SIGSTOP while it holds the write lock."""
    command = [sys.executable, "-c", OTHER_WRITER, path]
    with (
        ThreadPoolExecutor(1) as pool,
        subprocess.Popen(command, stdout=subprocess.PIPE) as stopped_writer,
    ):
        try:
            stopped_writer.stdout.readline()
            for _ in range(1000):
                time.sleep(0.001)
                stopped_writer.send_signal(signal.SIGSTOP)
                os.waitpid(stopped_writer.pid, os.WUNTRACED)
                if all(write_would_block(db) for _ in range(4)):
                    break
                stopped_writer.send_signal(signal.SIGCONT)
            # A second thread also waits for the lock. The test can run only if it releases the GIL.
            put = pool.submit(db.put, "patient", "1")
            yield stopped_writer
        finally:
            stopped_writer.kill()
        put.result()


def write_would_block(db):
    """Tries a write that is already cancelled, which fails only if it has to wait for the lock."""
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


def test_ctrl_c_interrupts_every_blocked_write(db, stopped_writer):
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
    stopped_writer.kill()
    assert_nothing_written(db)


def test_a_blocked_write_resumes_after_a_signal_handler_uses_the_store(db, stopped_writer):
    def handler(*_):
        stopped_writer.kill()
        db.increment("n")

    with alarm(handler):
        assert db.increment("n") == 2


def test_a_signal_handler_can_close_the_store(db, stopped_writer):
    mine = hashkv.open(db.path, shared=True)
    with pytest.raises(hashkv.ClosedError), alarm(lambda *_: mine.close()):
        mine["new"] = "1"
    stopped_writer.kill()
    assert_nothing_written(db)


def test_a_signal_interrupts_a_write_if_hashkv_was_imported_in_another_thread(db, stopped_writer):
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


def test_cancelling_a_task_ends_its_wait(db, stopped_writer):
    async def main():
        store = hashkv.aio.AsyncStore(db)
        for write in store.put("new", "1"), store.transact(lambda txn: txn.put("new", "1")):
            with pytest.raises(TimeoutError):
                await asyncio.wait_for(write, 0.05)

    # This returns only once the loop's threads have ended.
    asyncio.run(main())
    stopped_writer.kill()
    assert_nothing_written(db)
