"""The change feed for asyncio.

A thread reads commits into a queue, and a task takes one out only when it can return it at once.
So a task that is cancelled leaves every commit for the next one.
"""

import asyncio
import contextlib
import threading
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from typing import Self

from hashkv import _native
from hashkv._changes import Commit, read_commit
from hashkv._errors import Error
from hashkv._types import T

# Starting a thread costs much more than reading a commit, so each thread reads ahead this far.
_READ_AHEAD_CHANGES = 256
_READ_AHEAD_BYTES = 1 << 20


class AsyncFeed:
    """An asynchronous iterator over the commits after a bookmark. See `AsyncStore.changes`.

    It behaves like `hashkv.Feed`. Cancelling a task ends its wait and loses no commit, and the feed
    can then be used again.
    """

    def __init__(self, handle: _native.Feed, start: str, /) -> None:
        self._feed = handle
        self._bookmark = start
        self._queue: deque[Commit] = deque()
        # The thread of a cancelled task may still be reading when the next thread starts.
        self._reading = threading.Lock()

    def bookmark(self) -> str:
        """Like `Feed.bookmark`."""
        return self._bookmark

    async def close(self) -> None:
        """Release the feed's files, and end its iteration, even if another task is waiting."""
        self._feed.close()
        self._queue.clear()

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Commit:
        self._feed.check_not_forked()
        while not self._feed.is_closed():
            if self._queue:
                commit = self._queue.popleft()
                self._bookmark = commit.bookmark
                return commit
            if timed_out_at := await self._wait():
                self._bookmark = timed_out_at
                break
        raise StopAsyncIteration

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self.close()

    def __repr__(self) -> str:
        state = " closed" if self._feed.is_closed() else ""
        return f"<hashkv.aio.AsyncFeed at {self._bookmark}{state}>"

    async def _wait(self) -> str | None:
        """Await `_fill_queue`, and end it if the task is cancelled."""
        cancelled = threading.Event()
        try:
            return await _in_own_thread(lambda: self._fill_queue(cancelled))
        except asyncio.CancelledError:
            cancelled.set()
            self._feed.interrupt()
            raise

    def _fill_queue(self, cancelled: threading.Event) -> str | None:
        """Wait for a commit and queue it. After a timeout, return the feed's bookmark."""
        with self._reading:
            if self._queue or cancelled.is_set():
                return None
            if (commit := read_commit(self._feed, may_wait=True)) is None:
                return None
            if not commit.changes:
                return commit.bookmark
            self._queue.append(commit)
            # A failed feed fails again at the next read, after the queued commits have been given.
            with contextlib.suppress(Error, MemoryError):
                self._read_ahead()
            return None

    def _read_ahead(self) -> None:
        """Queue more commits, as far as that needs no waiting."""
        count = size = 0
        while count < _READ_AHEAD_CHANGES and size < _READ_AHEAD_BYTES:
            commit = read_commit(self._feed, may_wait=False)
            if commit is None or not commit.changes:
                return
            self._queue.append(commit)
            count += len(commit.changes)
            size += sum(change.size for change in commit.changes)


async def _in_own_thread(function: Callable[[], T]) -> T:
    """Await a call that may block forever.

    In an executor, it would take a worker away from other calls, and keep the program from exiting.
    """
    loop = asyncio.get_running_loop()
    outcome: Future[T] = Future()
    done = asyncio.Event()

    def work() -> None:
        try:
            outcome.set_result(function())
        except BaseException as failure:
            outcome.set_exception(failure)
        # The loop may have been closed since the task was cancelled.
        with contextlib.suppress(RuntimeError):
            loop.call_soon_threadsafe(done.set)

    threading.Thread(target=work, name="hashkv-feed", daemon=True).start()
    await done.wait()
    return outcome.result()
