"""The mapping protocol on top of the native reads and writes.

The mixins of `collections.abc` read key by key and check before they act, which races with other
writers and with expiry. These classes iterate over a snapshot and use the engine's atomic calls.
"""

import io
from collections.abc import Callable, ItemsView, Iterator, Mapping, MutableMapping, ValuesView
from typing import Any, Protocol, TypeVar, overload

from hashkv import _native
from hashkv._streams import as_file
from hashkv._types import MISSING, Data, Pairs, T, Ttl, each_pair

V_co = TypeVar("V_co", covariant=True)


class _Scannable(Protocol[V_co]):
    def scan(self) -> Iterator[tuple[bytes, V_co]]: ...


class ScannedItems(ItemsView[bytes, V_co]):
    """The items of a mapping, iterated by one scan."""

    _mapping: _Scannable[V_co]

    def __iter__(self) -> Iterator[tuple[bytes, V_co]]:
        return self._mapping.scan()


class ScannedValues(ValuesView[V_co]):
    """The values of a mapping, iterated by one scan."""

    _mapping: _Scannable[V_co]

    def __iter__(self) -> Iterator[V_co]:
        return (value for _, value in self._mapping.scan())

    def __contains__(self, value: object) -> bool:
        return any(each == value for each in self)


def describe(kind: str, path: str, namespace: str, states: Mapping[str, bool]) -> str:
    """Return the repr of a store, snapshot or transaction, listing the `states` that are true."""
    words = [f"hashkv.{kind}", repr(path)]
    if namespace:
        words.append(f"namespace={namespace!r}")
    words += [state for state, holds in states.items() if holds]
    return f"<{' '.join(words)}>"


def _limited(cursor: _native.Cursor, limit: int | None) -> _native.Cursor:
    if limit is not None:
        cursor.set_limit(limit)
    return cursor


class Readable(_native.Reader, Mapping[bytes, bytes]):
    """What stores, snapshots and transactions have in common."""

    __slots__ = ()

    def __iter__(self) -> Iterator[bytes]:
        return self.scan_keys()

    def items(self) -> ItemsView[bytes, bytes]:
        """A view of the items. Each iteration is lazy and reads a snapshot."""
        return ScannedItems(self)

    def values(self) -> ValuesView[bytes]:
        """A view of the values. Each iteration is lazy and reads a snapshot."""
        return ScannedValues(self)

    def scan(
        self,
        prefix: Data | None = None,
        *,
        start: Data | None = None,
        end: Data | None = None,
        sorted: bool = False,
        reverse: bool = False,
        limit: int | None = None,
    ) -> Iterator[tuple[bytes, bytes]]:
        """Iterate over a snapshot of the items. Later writes are not visible.

        `prefix`, `start` (inclusive) and `end` (exclusive) select keys. With any argument but
        `limit`, the items are sorted by the bytes of their keys. Unless the store was opened with
        `ordered=True`, sorting takes a pass over all keys before the first item. The scan ends
        after `limit` items.
        """
        return _limited(self._scan(False, prefix, (start, end), sorted, reverse), limit)

    def scan_keys(
        self,
        prefix: Data | None = None,
        *,
        start: Data | None = None,
        end: Data | None = None,
        sorted: bool = False,
        reverse: bool = False,
        limit: int | None = None,
    ) -> Iterator[bytes]:
        """Like `scan`, but yield only the keys."""
        return _limited(self._scan(True, prefix, (start, end), sorted, reverse), limit)

    def open_value(self, key: Data) -> io.BufferedReader:
        """Open the present value of `key` as a seekable binary file, or raise KeyError."""
        return as_file(self._open_value(key))


class Writable(_native.Writer, Readable, MutableMapping[bytes, bytes]):
    """What stores and transactions have in common."""

    __slots__ = ()

    def put_many(self, pairs: Pairs[Data], ttl: Ttl = None) -> None:
        """Put every item of a mapping, or every pair of an iterable."""
        for key, value in each_pair(pairs):
            self.put(key, value, ttl)

    @overload
    def pop(self, key: Data) -> bytes: ...
    @overload
    def pop(self, key: Data, default: T) -> bytes | T: ...
    def pop(self, key: Data, default: Any = MISSING) -> Any:
        """Remove `key` and return its value, atomically: one of several callers gets it."""
        # Read before deleting, so that the value stays in the store if copying it runs out of
        # memory.
        while not self.compare_and_swap(key, value := self.get(key), None):
            pass
        if value is not None:
            return value
        if default is MISSING:
            raise KeyError(key)
        return default

    def popitem(self) -> tuple[bytes, bytes]:
        """Remove and return some item, atomically. Raises KeyError if there is none."""
        return self._pop_any(self.pop)

    def setdefault(self, key: Data, default: Data = b"") -> bytes:
        """Return the value of `key`, first setting it to `default` if it is absent."""
        while (value := self.get(key)) is None:
            self.put_if_absent(key, default)
        return value

    def _any_key(self) -> bytes | None:
        return next(iter(self), None)

    def _pop_any(self, pop: Callable[[bytes, Any], T]) -> tuple[bytes, T]:
        """Pop any key. Retry with another if a concurrent caller removes it first."""
        taken = object()
        while (key := self._any_key()) is not None:
            if (value := pop(key, taken)) is not taken:
                return key, value
        raise KeyError("popitem(): the mapping is empty")
