"""The asyncio interface."""

import asyncio
import threading

import pytest

import hashkv
import hashkv.aio


def test_every_async_method_works(path, tmp_path):
    async def main():
        async with await hashkv.aio.open(path, sync="always") as db:
            await asyncio.gather(*(db.increment("n") for _ in range(20)))
            await db.put("a", "1")
            await db.put_many({"b": "2", "c": "3"})
            assert await db.delete("a")
            batch = hashkv.Batch()
            batch.delete("b")
            await db.write(batch)
            async with db.transaction() as txn:
                txn["d"] = "4"
            assert await db.transact(lambda txn: txn.pop("c")) == b"3"
            await db.sync()
            await db.compact()
            await db.backup(tmp_path / "copy")
        assert db.store.closed

    asyncio.run(main())
    with hashkv.open(tmp_path / "copy") as copy:
        assert copy == {b"n": b"20", b"d": b"4"}


def test_an_exception_rolls_a_transaction_back(db):
    async def main():
        async with hashkv.aio.AsyncStore(db).transaction() as txn:
            txn["a"] = "1"
            raise LookupError

    with pytest.raises(LookupError):
        asyncio.run(main())
    assert not db


def test_the_loop_runs_during_a_compaction_and_can_cancel_it(db_with_garbage):
    started, cancelled = threading.Event(), threading.Event()

    def block_until_cancelled(done_bytes, total_bytes):
        started.set()
        assert cancelled.wait(30)

    async def main():
        task = asyncio.create_task(
            hashkv.aio.AsyncStore(db_with_garbage).compact(progress=block_until_cancelled)
        )
        while not started.is_set():
            await asyncio.sleep(0.001)
        task.cancel()
        with pytest.raises(asyncio.CancelledError):
            await task
        cancelled.set()

    asyncio.run(main())
    assert db_with_garbage.stats().dead_bytes > 100_000


def test_ranges_and_saved_options(path):
    async def main():
        assert await hashkv.aio.configure(path, ordered=True) == {"ordered": "true"}
        async with await hashkv.aio.open(path, shared=True) as db:
            await db.save_options()
            await db.put_many({"a": "1", "b": "2", "c": "3"})
            assert await db.increment("a", ttl=60, keep_ttl=True) == 2
            assert db.store.ttl("a") is None
            assert await db.scan(start="b", limit=1) == [(b"b", b"2")]
            assert await db.scan_keys(reverse=True, limit=2) == [b"c", b"b"]
            assert (await db.delete_range(end="c"), await db.count("c")) == (2, 1)

    asyncio.run(main())
    assert hashkv.configure(path) == {"shared": "true", "ordered": "true"}
