"""The blocking calls, as coroutines for asyncio.

Each runs in the loop's default executor, except that a change feed waits in a thread of its own.
"""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Callable
from typing import Any, ParamSpec, Self, Unpack

from hashkv import _saved_options, _store
from hashkv._async_feed import AsyncFeed
from hashkv._isolation import Transaction
from hashkv._native import Batch, Cancellation
from hashkv._options import OpenOptions
from hashkv._reports import BackupReport
from hashkv._secrets import Key, KeyFile
from hashkv._types import AnyPath, Data, OnProgress, Pairs, T, Timeout, Ttl

__all__ = ["AsyncFeed", "AsyncStore", "configure", "open"]

_P = ParamSpec("_P")


class AsyncStore:
    """Awaitable writes, scans and maintenance. Reads by key are fast: call them on `store`.

    Cancelling a task stops its compaction, its backup, or its wait for another process. A write
    that has begun may still commit.
    """

    def __init__(self, store: _store.Store) -> None:
        if not isinstance(store, _store.Store):
            raise TypeError(f"expected a store from hashkv.open, not {type(store).__name__}")
        self.store = store

    async def put(self, key: Data, value: Data, ttl: Ttl = None) -> None:
        """Await `Store.put`."""
        await _in_thread(self.store.put, key, value, ttl)

    async def put_many(self, pairs: Pairs[Data], ttl: Ttl = None) -> None:
        """Await `Store.put_many`."""
        await _in_thread(self.store.put_many, pairs, ttl)

    async def delete(self, key: Data) -> bool:
        """Await `Store.delete`."""
        return await _in_thread(self.store.delete, key)

    async def delete_range(
        self, prefix: Data | None = None, *, start: Data | None = None, end: Data | None = None
    ) -> int:
        """Await `Store.delete_range`."""
        return await _in_thread(self.store.delete_range, prefix, start=start, end=end)

    async def count(
        self, prefix: Data | None = None, *, start: Data | None = None, end: Data | None = None
    ) -> int:
        """Await `Store.count`."""
        return await _in_thread(self.store.count, prefix, start=start, end=end)

    async def scan(self, prefix: Data | None = None, **selection: Any) -> list[tuple[bytes, bytes]]:
        """Await the items of `Store.scan` as a list. Give a `limit` to bound its size."""
        return await _in_thread(lambda: list(self.store.scan(prefix, **selection)))

    async def scan_keys(self, prefix: Data | None = None, **selection: Any) -> list[bytes]:
        """Like `scan`, but return only the keys."""
        return await _in_thread(lambda: list(self.store.scan_keys(prefix, **selection)))

    async def increment(
        self, key: Data, delta: int = 1, ttl: Ttl = None, *, keep_ttl: bool = False
    ) -> int:
        """Await `Store.increment`."""
        return await _in_thread(self.store.increment, key, delta, ttl, keep_ttl=keep_ttl)

    async def write(self, batch: Batch) -> None:
        """Await `Store.write`."""
        await _in_thread(self.store.write, batch)

    @contextlib.asynccontextmanager
    async def transaction(self) -> AsyncIterator[Transaction]:
        """Begin a transaction, for an `async with` block that awaits its commit."""
        with self.store.transaction() as transaction:
            yield transaction
            if not transaction.finished:
                await _in_thread(transaction.commit)

    async def transact(self, function: Callable[[Transaction], T], *, attempts: int = 100) -> T:
        """Await `Store.transact`. `function` is a plain function, and runs in another thread."""
        return await _in_thread(self.store.transact, function, attempts=attempts)

    async def bookmark(self) -> str:
        """Await `Store.bookmark`."""
        return await _in_thread(self.store.bookmark)

    def changes(
        self,
        start: str | bytes,
        *,
        timeout: Timeout = None,
        namespace: str | None = None,
        prefix: Data | None = None,
        unsynced: bool = False,
    ) -> AsyncFeed:
        """Like `Store.changes`, for `async for`."""
        return AsyncFeed(*self.store._db.changes(start, timeout, namespace, prefix, unsynced))

    async def save_options(self) -> None:
        """Await `Store.save_options`."""
        await _in_thread(self.store.save_options)

    async def sync(self) -> None:
        """Await `Store.sync`."""
        await _in_thread(self.store.sync)

    async def compact(self, *, progress: OnProgress = None) -> None:
        """Await `Store.compact`. `progress` runs in another thread."""
        await _in_thread(self.store.compact, progress=progress)

    async def backup(
        self, path: AnyPath, *, force: bool = False, progress: OnProgress = None
    ) -> BackupReport:
        """Await `Store.backup`. `progress` runs in another thread."""
        return await _in_thread(self.store.backup, path, force=force, progress=progress)

    async def close(self) -> None:
        """Await `Store.close`."""
        await _in_thread(self.store.close)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self.close()

    def __repr__(self) -> str:
        return f"<hashkv.aio.AsyncStore of {self.store!r}>"


async def open(
    path: AnyPath,
    *,
    key: Key = None,
    passphrase: str | None = None,
    key_file: KeyFile = None,
    progress: OnProgress = None,
    **options: Unpack[OpenOptions],
) -> AsyncStore:
    """Await `hashkv.open`."""
    store = await _in_thread(
        _store.open,
        path,
        key=key,
        passphrase=passphrase,
        key_file=key_file,
        progress=progress,
        **options,
    )
    return AsyncStore(store)


async def configure(
    path: AnyPath,
    *,
    key: Key = None,
    passphrase: str | None = None,
    key_file: KeyFile = None,
    **options: Unpack[OpenOptions],
) -> dict[str, str]:
    """Await `hashkv.configure`."""
    return await _in_thread(
        _saved_options.configure, path, key=key, passphrase=passphrase, key_file=key_file, **options
    )


async def _in_thread(function: Callable[_P, T], /, *args: _P.args, **kwargs: _P.kwargs) -> T:
    """Like `asyncio.to_thread`, but the call gives up soon after the task is cancelled."""
    cancellation = Cancellation()

    def work() -> T:
        with cancellation:
            return function(*args, **kwargs)

    try:
        return await asyncio.to_thread(work)
    finally:
        cancellation.cancel()
