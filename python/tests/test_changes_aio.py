"""The change feed in asyncio."""

import asyncio
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

import hashkv
import hashkv.aio


@pytest.fixture
def store(db):
    return hashkv.aio.AsyncStore(db)


def feed_threads():
    return [thread for thread in threading.enumerate() if thread.name == "hashkv-feed"]


async def start_waiting(feed):
    task = asyncio.ensure_future(anext(feed, None))
    await asyncio.sleep(0.01)
    assert not task.done()
    return task


def test_the_bookmark_follows_the_consumer_and_not_the_read_ahead(db, store):
    async def main():
        start = await store.bookmark()
        for number in range(600):
            db["wanted"], db["other"] = str(number), ""
        values = []
        async with store.changes(start, prefix="w", timeout=0, unsynced=True) as feed:
            async for commit in feed:
                assert feed.bookmark() == commit.bookmark
                values.append(int(commit.changes[0].value))
            assert (values, feed.bookmark()) == (list(range(600)), db.bookmark())
            db["wanted"] = "again"
            assert (await anext(feed)).changes[0].value == b"again"

    asyncio.run(main())


def test_cancelling_ends_the_thread_and_leaves_the_feed_usable(db, store):
    async def main():
        feed = store.changes(db.bookmark(), unsynced=True)
        task = await start_waiting(feed)
        threads = feed_threads()
        task.cancel()
        with pytest.raises(asyncio.CancelledError):
            await task
        for thread in threads:
            thread.join(30)
        assert threads
        assert not feed_threads()
        task = await start_waiting(feed)
        db["key"] = "1"
        assert (await task).bookmark == db.bookmark()

    asyncio.run(main())


def test_cancelling_at_any_moment_loses_no_commit(db, store):
    async def main():
        feed = store.changes(db.bookmark(), unsynced=True)
        for number in range(100):
            task = asyncio.ensure_future(anext(feed))
            await asyncio.sleep(0)
            db["key"] = str(number)
            if number % 2:
                # The thread reads the commit before the task is cancelled.
                for thread in feed_threads():
                    thread.join(30)
            task.cancel()
            await asyncio.wait([task])
            assert task.cancelled()
            assert int((await anext(feed)).changes[0].value) == number

    asyncio.run(main())


def test_waiting_feeds_leave_the_executor_free(db, store):
    async def main():
        asyncio.get_running_loop().set_default_executor(ThreadPoolExecutor(1))
        start = db.bookmark()
        tasks = [await start_waiting(store.changes(start, unsynced=True)) for _ in range(3)]
        await store.put("key", "1")
        assert [commit.bookmark for commit in await asyncio.gather(*tasks)] == [db.bookmark()] * 3

    asyncio.run(main())


def test_closing_the_feed_or_the_store_ends_a_wait(db, store):
    async def main():
        feeds = [store.changes(db.bookmark()) for _ in range(2)]
        first, second = [await start_waiting(feed) for feed in feeds]
        await feeds[0].close()
        assert await first is None
        await store.close()
        with pytest.raises(hashkv.ClosedError):
            await second

    asyncio.run(main())


def test_the_commits_before_a_gap_come_before_its_error(db_with_garbage):
    db = db_with_garbage
    feed = hashkv.aio.AsyncStore(db).changes(db.bookmark(), timeout=0, unsynced=True)
    for number in range(200):
        db["key"] = f"{number:500}"
    db.compact()
    values = []

    async def main():
        async for commit in feed:
            values.append(int(commit.changes[0].value))

    with pytest.raises(hashkv.ChangesLostError):
        asyncio.run(main())
    assert values
    assert values == list(range(len(values)))


def test_a_program_exits_while_a_task_is_waiting(run_script):
    output = run_script("""
        import asyncio, hashkv.aio
        db = hashkv.open(path)
        loop = asyncio.new_event_loop()
        task = loop.create_task(anext(hashkv.aio.AsyncStore(db).changes(db.bookmark())))
        loop.set_exception_handler(lambda *_: None)
        loop.run_until_complete(asyncio.sleep(0.01))
        print(task.done())
    """)
    assert output == "False"
