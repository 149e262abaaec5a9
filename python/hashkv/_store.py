"""Opening a store, and the operations that are not part of the mapping protocol."""

import os
import random
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, Self, Unpack

from hashkv import _identity, _native
from hashkv._changes import Feed
from hashkv._errors import ClosedError, ConflictError, InvalidArgumentError
from hashkv._isolation import Snapshot, Transaction
from hashkv._mapping import Writable, describe
from hashkv._native import Batch
from hashkv._options import OpenOptions, to_settings
from hashkv._reports import BackupReport, RepairReport, Stats, VerifyReport
from hashkv._secrets import Key, KeyFile, cannot_pickle, to_secret
from hashkv._streams import ValueWriter
from hashkv._typed import Codec, Typed
from hashkv._types import (
    AnyPath,
    Data,
    OnProgress,
    Pairs,
    T,
    Timeout,
    Ttl,
    each_pair,
    require_plain_function,
)

_FIRST_RETRY_SECONDS = 0.0001
_LONGEST_RETRY_SECONDS = 0.05
# The global generator may be seeded, and would give every forked worker the same delays.
_jitter = random.SystemRandom()


class Store(Writable):
    """One namespace of an open store: a `MutableMapping[bytes, bytes]`. See `hashkv.open`.

    Keys and values may be any buffer, or a `str`, which is stored as UTF-8. Threads may share a
    store, and it may be inherited by a fork or pickled for another process.
    """

    __slots__ = ("__weakref__", "_db")

    def __init__(self, handle: _native.Db, /) -> None:
        self._db = handle

    @property
    def path(self) -> Path:
        """The store's folder, as an absolute path."""
        return Path(self._db.path())

    @property
    def options(self) -> dict[str, str]:
        """The options in force, as text that `hashkv.open` takes.

        Those that `hashkv.Options` lacks are there only when they differ from their defaults, or
        when the store has saved options. `key_file` is there if the store was opened with one. A
        key or passphrase never is.
        """
        key_file = self._db.key_file()
        return self._settings() | ({} if key_file is None else {"key_file": key_file})

    @property
    def encrypted(self) -> bool:
        """Whether the store is encrypted."""
        return self._db.is_encrypted()

    @property
    def namespace_name(self) -> str:
        """The name of this namespace. The default one is ""."""
        return self._db.namespace_name()

    @property
    def closed(self) -> bool:
        """Whether the store has been closed."""
        return self._db.is_closed()

    def save_options(self) -> None:
        """Save the options in force, except `create`, `read_only`, `file_mode` and `key_file`.

        Every later open uses them wherever it names none, and is refused if it would add or lower
        `max_size`. See also `hashkv.configure`.
        """
        self._db.save_options()

    def put_many(self, pairs: Pairs[Data], ttl: Ttl = None) -> None:
        """Put every item of a mapping, or every pair of an iterable, in one atomic commit."""
        batch = Batch()
        for key, value in each_pair(pairs):
            batch.put(key, value, ttl)
        self.write(batch)

    def write(self, batch: Batch) -> None:
        """Apply a batch in one atomic commit."""
        self._db.write(batch)

    def clear(self) -> None:
        """Remove every key of this namespace, atomically and in constant time."""
        self._db.clear()

    def create_value(self, key: Data, ttl: Ttl = None) -> ValueWriter:
        """Return a binary file whose contents become the value of `key` when it is closed."""
        return ValueWriter(self._db.create_value(key, ttl))

    def typed(self, codec: Codec[T], *, keys: Codec[Any] | None = None) -> Typed[T]:
        """Return a view whose values pass through `codec`, such as `hashkv.JSON`.

        Its keys pass through `keys`, such as `hashkv.TUPLE` or `hashkv.TEXT`, if that is given.
        """
        return Typed(self, codec, keys=keys)

    def namespace(self, name: str) -> "Store":
        """Return a separate set of keys in the same store, creating it if need be."""
        return Store(self._db.namespace(name))

    def namespaces(self) -> list[str]:
        """Return the sorted names of the namespaces, without the default one."""
        return self._db.namespaces()

    def drop_namespace(self, name: str) -> bool:
        """Remove a namespace and its keys. Return whether it was there."""
        return self._db.drop_namespace(name)

    def snapshot(self) -> Snapshot:
        """Return a read-only mapping of the store as it is now."""
        return Snapshot(self._db.snapshot(), path=self._db.path(), namespace=self.namespace_name)

    def bookmark(self) -> str:
        """Return the place after the last commit. `changes` gives the commits after it."""
        return self._db.bookmark()

    def changes(
        self,
        start: str | bytes,
        *,
        timeout: Timeout = None,
        namespace: str | None = None,
        prefix: Data | None = None,
        unsynced: bool = False,
    ) -> Feed:
        """Iterate over the commits after the bookmark `start`, whichever process made them.

        The iteration ends after `timeout` seconds without a commit. None waits forever. A commit
        is given once it is synced, or with `unsynced` as soon as readers can see it.

        `namespace` and `prefix` select changes. The default is the whole store, or on a handle from
        `namespace`, that namespace. The feed raises ChangesLostError rather than skip a commit.
        """
        return Feed(*self._db.changes(start, timeout, namespace, prefix, unsynced))

    def transaction(self) -> Transaction:
        """Begin a transaction. A `with` block commits it, or rolls it back on an exception."""
        return Transaction(
            self._db.transaction(), path=self._db.path(), namespace=self.namespace_name
        )

    def transact(self, function: Callable[[Transaction], T], *, attempts: int = 100) -> T:
        """Run `function` in a transaction, commit, and return its result.

        After a conflict it is run again, so it should have no effect outside the transaction.
        The ConflictError of the last attempt is raised.
        """
        if attempts < 1:
            raise InvalidArgumentError(f"attempts must be at least 1, not {attempts}")
        require_plain_function(function)
        longest_wait = _FIRST_RETRY_SECONDS
        while True:
            try:
                with self.transaction() as transaction:
                    return function(transaction)
            except ConflictError:
                attempts -= 1
                if attempts < 1:
                    raise
            time.sleep(_jitter.uniform(0, longest_wait))
            longest_wait = min(2 * longest_wait, _LONGEST_RETRY_SECONDS)

    def sync(self) -> None:
        """Wait until everything written so far would survive a power cut."""
        self._db.sync()

    def compact(self, *, progress: OnProgress = None) -> None:
        """Reclaim the disk space of overwritten, deleted and expired values.

        `progress(done_bytes, total_bytes)` is called periodically. An exception from it, or Ctrl-C,
        stops the work and leaves the contents unchanged.
        """
        self._db.compact(progress)

    def pause_compaction(self) -> None:
        """Pause background compaction until `resume_compaction`."""
        self._db.pause_compaction()

    def resume_compaction(self) -> None:
        """Resume background compaction."""
        self._db.resume_compaction()

    def backup(
        self, path: AnyPath, *, force: bool = False, progress: OnProgress = None
    ) -> BackupReport:
        """Copy a snapshot of the whole store to `path`, while the store stays in use.

        An earlier backup at `path` is updated. If it has writes that this store lacks, the call
        fails, unless `force` is true: then those writes are lost. `progress` is as for `compact`.
        """
        return self._db.backup(os.fsdecode(path), force, progress)

    def stats(self) -> Stats:
        """Return statistics for the whole store."""
        return self._db.stats()

    def close(self) -> None:
        """Close the store, with all its namespaces, snapshots, transactions, iterators and feeds.

        On a handle from `namespace` this does nothing. Such a handle closes with the original one.
        """
        self._db.close()

    def __enter__(self) -> Self:
        self._require_open()
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __repr__(self) -> str:
        options = self.options
        states = {
            "read-only": options["read_only"] == "true",
            "shared": options["shared"] == "true",
            "encrypted": self.encrypted,
            "closed": self.closed,
        }
        return describe("Store", self._db.path(), self.namespace_name, states)

    def __reduce__(self) -> tuple[Callable[..., "Store"], tuple[object, ...]]:
        self._require_open()
        key_file = self._db.key_file()
        if self.encrypted and key_file is None:
            raise cannot_pickle()
        settings = self._settings() | {"create": "false"}
        if settings["shared"] != "true":
            # An unshared store allows one writer, which is this handle, so the copy is read-only.
            settings["read_only"] = "true"
        identity = _identity.of(self._db)
        arguments = self._db.path(), list(settings.items()), self.namespace_name, identity
        return _reopen, arguments if key_file is None else (*arguments, key_file)

    def _settings(self) -> dict[str, str]:
        return dict(setting.split("=") for setting in self._db.options().split(","))

    def _require_open(self) -> None:
        if self.closed:
            raise ClosedError(f"store {self._db.path()!r} is closed")


def _reopen(
    path: str,
    settings: list[tuple[str, str]],
    namespace: str,
    identity: _identity.Identity | None = None,
    key_file: str | None = None,
) -> Store:
    """Unpickle a store. Pickles refer to this name, and those of version 0.1.0 have no identity."""
    store = Store(_identity.open_same(path, settings, to_secret(None, None, key_file), identity))
    return store.namespace(namespace) if namespace else store


def open(
    path: AnyPath,
    *,
    key: Key = None,
    passphrase: str | None = None,
    key_file: KeyFile = None,
    progress: OnProgress = None,
    **options: Unpack[OpenOptions],
) -> Store:
    """Open the store in the folder `path`, creating it if necessary.

    The keywords are those of `hashkv.Options`, and five more. `ordered` keeps an index of the keys
    in order, so that a sorted scan reads only the keys that it returns. `max_size` limits the size
    of the folder by evicting keys. `compression` is "zstd" or "off". `keep_changes` is how long
    commits stay readable by `Store.changes`, and `keep_changes_size` limits the disk that this
    takes. `progress` reports on a long recovery, as for `Store.compact`.

    An option that is not named has the value that the store has saved, or else its default.

    A store is encrypted if it is created with a `key` of 32 random bytes, a `passphrase`, or a
    `key_file` that holds 32 bytes or 64 hex digits. Every later open needs the same secret, or
    raises WrongKeyError. Of the three, only `key_file` lets the store be pickled.
    """
    secret = to_secret(key, passphrase, key_file)
    return Store(_native.Db(os.fsdecode(path), to_settings(options), secret, progress))


def verify(
    path: AnyPath,
    *,
    key: Key = None,
    passphrase: str | None = None,
    key_file: KeyFile = None,
    progress: OnProgress = None,
) -> VerifyReport:
    """Check every record of the store at `path`, changing nothing.

    An encrypted store needs no key. With one, this also finds changes whose checksums were
    corrected.
    """
    return _native.verify(os.fsdecode(path), to_secret(key, passphrase, key_file), progress)


def repair(
    path: AnyPath,
    destination: AnyPath,
    *,
    key: Key = None,
    passphrase: str | None = None,
    key_file: KeyFile = None,
    progress: OnProgress = None,
) -> RepairReport:
    """Save what can be read of a damaged store into a new one, leaving the original as it is.

    An encrypted store needs its key, and the new store is encrypted with the same one.
    """
    secret = to_secret(key, passphrase, key_file)
    return _native.repair(os.fsdecode(path), os.fsdecode(destination), secret, progress)
