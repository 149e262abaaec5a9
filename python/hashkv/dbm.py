"""The interface of the standard `dbm` modules, so that a store can be used with `shelve`.

For example:

    with shelve.Shelf(hashkv.dbm.open("settings", "c")) as shelf:
        shelf["window"] = (800, 600)
"""

import functools
import shelve
import sys
from collections.abc import Iterator, MutableMapping
from typing import Any, Literal, Self, cast

from hashkv import _store
from hashkv._errors import Error, IoError
from hashkv._reset import open_empty
from hashkv._secrets import Key, KeyFile, to_secret
from hashkv._types import MISSING, AnyPath, Data, Function

__all__ = ["Database", "error", "open"]

_SHELF_ITERATION = shelve.Shelf.__iter__.__code__


class error(IoError):  # noqa: N801, N818 (the name that dbm fixes)
    """Any failure but a missing key or a wrong type. `__cause__` is the specific exception."""


def _as_dbm(function: Function) -> Function:
    @functools.wraps(function)
    def translating(*args: object, **kwargs: object) -> object:
        try:
            return function(*args, **kwargs)
        except Error as cause:
            failure = error(str(cause))
            failure.errno = getattr(cause, "errno", None)
            raise failure from cause

    return cast(Function, translating)


class Database(MutableMapping[bytes, bytes]):
    """An open database. Keys and values are given as bytes or `str`, and come back as bytes."""

    def __init__(self, store: _store.Store, /) -> None:
        self._store = store

    @_as_dbm
    def __getitem__(self, key: Data) -> bytes:
        return self._store[key]

    @_as_dbm
    def __setitem__(self, key: Data, value: Data) -> None:
        self._store[key] = value

    @_as_dbm
    def __delitem__(self, key: Data) -> None:
        del self._store[key]

    @_as_dbm
    def __contains__(self, key: object) -> bool:
        return key in self._store

    @_as_dbm
    def __len__(self) -> int:
        return len(self._store)

    @_as_dbm
    def __iter__(self) -> Iterator[bytes]:
        return iter(_as_dbm(iter(self._store).__next__), None)

    def keys(self) -> list[bytes]:  # type: ignore[override]
        """Return a list of the keys."""
        # `Shelf.popitem` calls this each time, and `Shelf.clear` calls `popitem` in a loop, which
        # would take quadratic time. A shelf only iterates over the result, so it gets a lazy
        # iterator. Other callers of a dbm expect a list.
        caller = sys._getframe().f_back
        if caller is not None and caller.f_code is _SHELF_ITERATION:
            return cast(list[bytes], iter(self))
        return self._all_keys()

    @_as_dbm
    def pop(self, key: Data, default: Any = MISSING) -> Any:
        """Remove `key` and return its value, atomically."""
        return self._store.pop(key, default)

    @_as_dbm
    def popitem(self) -> tuple[bytes, bytes]:
        """Remove and return some item, atomically. Raises KeyError if there is none."""
        return self._store.popitem()

    @_as_dbm
    def setdefault(self, key: Data, default: Data = b"") -> bytes:
        """Return the value of `key`, first setting it to `default` if it is absent."""
        return self._store.setdefault(key, default)

    @_as_dbm
    def clear(self) -> None:
        """Remove every key."""
        self._store.clear()

    @_as_dbm
    def sync(self) -> None:
        """Wait until everything written so far would survive a power cut."""
        self._store.sync()

    @_as_dbm
    def reorganize(self) -> None:
        """Reclaim the disk space of overwritten and deleted values."""
        self._store.compact()

    @_as_dbm
    def close(self) -> None:
        """Close the database."""
        self._store.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<hashkv.dbm.Database of {self._store!r}>"

    @_as_dbm
    def _all_keys(self) -> list[bytes]:
        return list(self._store)


@_as_dbm
def open(
    file: AnyPath,
    flag: Literal["r", "w", "c", "n"] = "r",
    mode: int = 0o666,
    *,
    key: Key = None,
    passphrase: str | None = None,
    key_file: KeyFile = None,
) -> Database:
    """Open the database in the folder `file`.

    `flag` is "r" to read one that exists, "w" to write to one that exists, "c" to create it if it
    is missing, or "n" to start from an empty one, also in place of a damaged one or an empty file.
    New files get `mode`, reduced by the umask.

    `key`, `passphrase` and `key_file` are as for `hashkv.open`. With any flag, even "n", a wrong or
    missing key changes nothing, and raises an `error` whose cause is WrongKeyError.
    """
    if flag not in ("r", "w", "c", "n"):
        raise ValueError(f"flag must be one of 'r', 'w', 'c' or 'n', not {flag!r}")
    if flag == "n":
        return Database(open_empty(file, mode, to_secret(key, passphrase, key_file)))
    store = _store.open(
        file,
        key=key,
        passphrase=passphrase,
        key_file=key_file,
        read_only=flag == "r",
        create=flag == "c",
        file_mode=mode,
    )
    return Database(store)
