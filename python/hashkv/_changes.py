"""The change feed, and the commits and changes that it gives."""

import io
from dataclasses import dataclass
from typing import Literal, NoReturn, Self

from hashkv import _native
from hashkv._errors import InvalidArgumentError
from hashkv._streams import as_file


class Change:
    """One change of a `Commit`.

    `key` is None for a clear or a drop. Only a put has a `value`, whose length is `size`, and an
    `expires_at`, which is in seconds since 1970, or None if the key never expires.
    """

    __slots__ = ("_value", "expires_at", "key", "kind", "namespace", "size")

    def __init__(
        self,
        kind: Literal["put", "delete", "clear", "drop"],
        namespace: str,
        key: bytes | None,
        value: bytes | _native.LargeValue | None,
        expires_at: float | None,
        size: int,
        /,
    ) -> None:
        self.kind = kind
        self.namespace = namespace
        self.key = key
        self._value = value
        self.expires_at = expires_at
        self.size = size

    @property
    def value(self) -> bytes | None:
        """The whole value of a put, or None for any other change.

        A value of more than 4 MiB is read at each access, which needs the store to be open. That
        raises ChangesLostError if the value is no longer available.
        """
        if isinstance(self._value, _native.LargeValue):
            return self._value.open().read_at(0, self.size)
        return self._value

    def open_value(self) -> io.BufferedIOBase:
        """Open the value of a put as a seekable binary file, without loading all of a large one."""
        if self._value is None:
            raise InvalidArgumentError(f"only a put has a value, and this change is a {self.kind}")
        if isinstance(self._value, _native.LargeValue):
            return as_file(self._value.open())
        return io.BytesIO(self._value)

    def __repr__(self) -> str:
        words = ["hashkv.Change", self.kind]
        if self.namespace:
            words.append(f"namespace={self.namespace!r}")
        if self.key is not None:
            words.append(f"key={self.key!r}")
        if self._value is not None:
            words.append(f"size={self.size}")
        return f"<{' '.join(words)}>"

    def __reduce__(self) -> tuple[type[Self], tuple[object, ...]]:
        # This loads a large value, because the copy may be in a process without the store.
        fields = self.kind, self.namespace, self.key, self.value, self.expires_at, self.size
        return type(self), fields


@dataclass(frozen=True, slots=True, eq=False)
class Commit:
    """The selected changes of one commit, in order. There is at least one.

    Pass `bookmark` to `Store.changes` to continue after this commit.
    """

    bookmark: str
    changes: tuple[Change, ...]


def read_commit(feed: _native.Feed, *, may_wait: bool) -> Commit | None:
    """Return the next commit, or None if the feed was interrupted or closed.

    After a timeout, the result has the feed's bookmark and no changes.
    """
    if (read := feed.read(may_wait)) is None:
        return None
    bookmark, changes = read
    commit = Commit(bookmark, tuple([Change(*fields) for fields in changes]))
    feed.confirm()
    return commit


class Feed:
    """An iterator over the commits after a bookmark. See `Store.changes`.

    A timeout ends the loop but not the feed, so a later loop continues from the same place. One
    thread at a time may iterate, and any thread may call `bookmark` and `close`.
    """

    __slots__ = ("__weakref__", "_bookmark", "_feed")

    def __init__(self, handle: _native.Feed, start: str, /) -> None:
        self._feed = handle
        self._bookmark = start

    def bookmark(self) -> str:
        """Return the place from which a new feed would continue.

        That is after the last commit that was given. After a timeout, it is also after the commits
        that the filter has skipped.
        """
        return self._bookmark

    def close(self) -> None:
        """Release the feed's files, and end its iteration, even if another thread is waiting."""
        self._feed.close()

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Commit:
        if (commit := read_commit(self._feed, may_wait=True)) is None:
            raise StopIteration
        self._bookmark = commit.bookmark
        if not commit.changes:
            raise StopIteration
        return commit

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<hashkv.Feed at {self._bookmark}{' closed' if self._feed.is_closed() else ''}>"

    def __reduce__(self) -> NoReturn:
        raise TypeError("a feed cannot be pickled or copied; pass the store and a bookmark instead")
