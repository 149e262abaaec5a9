"""Waiting for changes in threads and in other processes."""

import asyncio
import multiprocessing
import signal
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

import hashkv
import hashkv.aio

CONSUMER = """
db = hashkv.open(path, read_only=True)
for commit in db.changes({start!r}):
    print(commit.changes[0].key.decode(), commit.bookmark, flush=True)
"""


@pytest.fixture
def waiting(db):
    """A feed, and the future result of a thread that is waiting for its first commit."""
    with ThreadPoolExecutor(2) as pool, db.changes(db.bookmark(), unsynced=True) as feed:
        # One of the two threads is refused, which shows that the other one is waiting.
        reads = [pool.submit(next, feed, "ended") for _ in range(2)]
        while not any(read.done() for read in reads):
            time.sleep(0.001)
        refused, read = sorted(reads, key=lambda read: not read.done())
        with pytest.raises(RuntimeError, match="already being read"):
            refused.result()
        yield feed, read


def test_a_commit_ends_a_wait(db, waiting):
    _, read = waiting
    db["key"] = "1"
    assert read.result(30).bookmark == db.bookmark()


def test_closing_the_feed_ends_a_wait(db, waiting):
    feed, read = waiting
    assert feed.bookmark() == db.bookmark()
    feed.close()
    assert read.result(30) == "ended"


def test_closing_the_store_ends_a_wait(db, waiting):
    _, read = waiting
    db.close()
    with pytest.raises(hashkv.ClosedError):
        read.result(30)


def test_a_timeout_ends_a_wait(db):
    assert list(db.changes(db.bookmark(), timeout=0.01)) == []


def use_inherited_feeds(db, feed, async_feed, change):
    for use in lambda: next(feed), lambda: asyncio.run(anext(async_feed)), lambda: change.value:
        with pytest.raises(hashkv.ClosedError, match="belongs to the parent"):
            use()
    feed.close()
    assert list(db.changes(db.bookmark(), timeout=0)) == []


@pytest.mark.filterwarnings("ignore:.*multi-threaded, use of fork:DeprecationWarning")
def test_a_forked_child_cannot_use_a_feed_or_disturb_its_wait(db, waiting, tmp_path):
    feed, read = waiting
    with hashkv.open(tmp_path / "other") as other:
        start = other.bookmark()
        other["large"] = bytes(5 << 20)
        (change,) = next(other.changes(start, unsynced=True)).changes
        arguments = db, feed, hashkv.aio.AsyncStore(other).changes(start), change
        child = multiprocessing.get_context("fork").Process(
            target=use_inherited_feeds, args=arguments, daemon=True
        )
        child.start()
        child.join(60)
    assert child.exitcode == 0
    db["key"] = "1"
    assert read.result(30).changes[0].key == b"key"


def test_a_signal_handler_can_close_the_feed_that_it_interrupts(run_script):
    output = run_script("""
        import signal
        db = hashkv.open(path)
        feed = db.changes(db.bookmark(), timeout=float("inf"))
        signal.signal(signal.SIGALRM, lambda *_: feed.close())
        signal.setitimer(signal.ITIMER_REAL, 0.05)
        print(list(feed))
    """)
    assert output == "[]"


@pytest.mark.parametrize(
    "wait", ["next(db.changes(start))", "asyncio.run(wait(hashkv.aio.AsyncStore(db)))"]
)
def test_ctrl_c_ends_a_wait(db, start_script, wait):
    child = start_script(f"""
        import asyncio, signal, threading, hashkv.aio
        signal.signal(signal.SIGINT, signal.default_int_handler)
        db = hashkv.open(path, read_only=True)
        start = db.bookmark()

        async def wait(store):
            await anext(store.changes(start))

        try:
            threading.Timer(0.05, print, ["waiting"]).start()
            {wait}
        except KeyboardInterrupt:
            print("interrupted")
    """)
    assert child.stdout.readline() == "waiting\n"
    child.send_signal(signal.SIGINT)
    assert (child.wait(30), child.stdout.read()) == (0, "interrupted\n")


def test_a_read_only_consumer_misses_nothing_when_it_or_the_writer_restarts(path, start_script):
    def write_and_get_killed(*keys):
        writer = start_script(f"""
            db = hashkv.open(path, sync="always")
            db.update(dict.fromkeys({keys}, ""))
            print("written")
            input()
        """)
        assert writer.stdout.readline() == "written\n"
        writer.kill()
        writer.wait()

    def expect(consumer, *keys):
        lines = [consumer.stdout.readline().split() for _ in keys]
        assert tuple(key for key, _ in lines) == keys
        return lines[-1][1]

    hashkv.configure(path, keep_changes="1h")
    with hashkv.open(path) as db:
        consumer = start_script(CONSUMER.format(start=db.bookmark()))
        db["a"] = ""
    expect(consumer, "a")
    write_and_get_killed("b", "c")
    bookmark = expect(consumer, "b", "c")
    consumer.kill()
    write_and_get_killed("d")
    with hashkv.open(path) as db:
        db.compact()
    consumer = start_script(CONSUMER.format(start=bookmark))
    expect(consumer, "d")
    write_and_get_killed("e")
    expect(consumer, "e")
