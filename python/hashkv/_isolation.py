"""Snapshots and transactions."""

from collections.abc import Iterator
from types import TracebackType
from typing import Any, NoReturn, Self

from hashkv import _native
from hashkv._mapping import Readable, Writable, describe
from hashkv._typed import Codec, Typed, TypedSnapshot
from hashkv._types import T


class Snapshot(Readable):
    """A read-only mapping of the store as it was at one moment. See `Store.snapshot`.

    Until it is closed, values that were overwritten after that moment stay on disk.
    """

    __slots__ = ("__weakref__", "_namespace", "_path", "_snapshot")

    def __init__(self, handle: _native.Snapshot, /, *, path: str, namespace: str) -> None:
        self._snapshot = handle
        self._path, self._namespace = path, namespace

    def namespace(self, name: str) -> "Snapshot":
        """Return another namespace at the same moment."""
        return Snapshot(self._snapshot.namespace(name), path=self._path, namespace=name)

    def namespaces(self) -> list[str]:
        """Return the sorted names of the namespaces, without the default one."""
        return self._snapshot.namespaces()

    def bookmark(self) -> str:
        """Return the place where the snapshot ends. `Store.changes` gives the commits after it."""
        return self._snapshot.bookmark()

    def typed(self, codec: Codec[T], *, keys: Codec[Any] | None = None) -> TypedSnapshot[T]:
        """Return a view whose values are decoded by `codec`, and its keys by `keys`."""
        return TypedSnapshot(self, codec, keys=keys)

    def close(self) -> None:
        """Release the snapshot, in all its namespaces. On a handle from `namespace`, do nothing."""
        self._snapshot.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return describe("Snapshot", self._path, self._namespace, {})

    def __reduce__(self) -> NoReturn:
        raise TypeError("a snapshot cannot be pickled or copied; pass the store instead")


class Transaction(Writable):
    """A mapping whose writes take effect together or not at all. See `Store.transaction`.

    It reads a snapshot plus its own writes, holds no lock, and is not tied to a thread.
    """

    __slots__ = ("__weakref__", "_namespace", "_path", "_scans", "_transaction")

    def __init__(self, handle: _native.Transaction, /, *, path: str, namespace: str) -> None:
        self._transaction = handle
        self._path, self._namespace = path, namespace
        # For each namespace, the last key that `_any_key` returned and the scan that it came from.
        self._scans: dict[str, tuple[bytes, Iterator[bytes]]] = {}

    @property
    def finished(self) -> bool:
        """Whether the transaction has been committed or rolled back."""
        return self._transaction.is_finished()

    def namespace(self, name: str) -> "Transaction":
        """Return another namespace within the same transaction. Do not use it in a `with`."""
        other = _Namespace(self._transaction.namespace(name), path=self._path, namespace=name)
        other._scans = self._scans
        return other

    def typed(self, codec: Codec[T], *, keys: Codec[Any] | None = None) -> Typed[T]:
        """Return a view whose values pass through `codec`, and its keys through `keys`."""
        return Typed(self, codec, keys=keys)

    def clear(self) -> None:
        """Delete every key of this namespace that the transaction sees."""
        for key in self:
            self.delete(key)

    def commit(self) -> None:
        """Apply the writes, or raise ConflictError and apply none."""
        self._scans.clear()
        self._transaction.commit()

    def rollback(self) -> None:
        """Discard the writes. Does nothing once the transaction has finished."""
        self._scans.clear()
        self._transaction.rollback()

    def close(self) -> None:
        """Like `rollback`. On a handle from `namespace`, do nothing."""
        self._scans.clear()
        self._transaction.close()

    def __bool__(self) -> bool:
        return self._any_key() is not None

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        exception: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        if kind is not None:
            self.rollback()
        elif not self.finished:
            self.commit()

    def __repr__(self) -> str:
        return describe("Transaction", self._path, self._namespace, {"finished": self.finished})

    def __reduce__(self) -> NoReturn:
        raise TypeError("a transaction cannot be pickled or copied; pass the store instead")

    def _any_key(self) -> bytes | None:
        """Return any key, or None if there is none.

        Starting a scan, like `len`, visits all the transaction's writes, so one scan is reused
        across calls.
        """
        if resumed := self._scans.pop(self._namespace, None):
            last, keys = resumed
            key = last if last in self else next((key for key in keys if key in self), None)
        if not resumed or key is None:
            keys = iter(self)
            key = next(keys, None)
        if key is not None:
            self._scans[self._namespace] = key, keys
        return key


class _Namespace(Transaction):
    """A handle from `Transaction.namespace`."""

    __slots__ = ()

    def __enter__(self) -> NoReturn:
        raise TypeError(
            "a `with` on one namespace would commit the whole transaction at its end; "
            "put it on the transaction itself"
        )
