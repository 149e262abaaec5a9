"""An embedded, crash-safe key-value store that is as easy as a dict.

Start with `hashkv.open`:

    with hashkv.open("carts") as db:
        db["ann"] = "3 apples"
        db["ann"]  # b'3 apples'
"""

# ruff: noqa: E402
from hashkv import _interpreter

# This comes before the other imports, because it decides which exception classes they get.
_interpreter.load_native_module()

from hashkv import _native, dbm
from hashkv._changes import Change, Commit, Feed
from hashkv._encryption import reencrypt, rekey
from hashkv._entries import CacheInfo
from hashkv._errors import (
    ChangesLostError,
    ClosedError,
    ConflictError,
    CorruptionError,
    DiskFullError,
    Error,
    InvalidArgumentError,
    InvalidOptionError,
    IoError,
    LockedError,
    NeedsReopenError,
    NoStoreError,
    NotANumberError,
    NotAStoreError,
    ReadOnlyError,
    TooLargeError,
    UnsupportedFileSystemError,
    UnsupportedFormatError,
    WrongKeyError,
)
from hashkv._isolation import Snapshot, Transaction
from hashkv._memoize import Memoized, memoize
from hashkv._native import MAX_KEY_LEN, MAX_VALUE_LEN, Batch, pack, record_key, unpack
from hashkv._options import AllOptions, OpenOptions, Options
from hashkv._reports import (
    BackupReport,
    Damage,
    Metadata,
    RepairReport,
    SegmentStats,
    Stats,
    SuspectKey,
    Totals,
    VerifyReport,
)
from hashkv._saved_options import configure
from hashkv._store import Store, open, repair, verify
from hashkv._streams import ValueWriter
from hashkv._typed import JSON, PICKLE, TEXT, TUPLE, Codec, Typed, TypedSnapshot, TypedTransaction

__version__: str = _native.VERSION

__all__ = [
    "JSON",
    "MAX_KEY_LEN",
    "MAX_VALUE_LEN",
    "PICKLE",
    "TEXT",
    "TUPLE",
    "AllOptions",
    "BackupReport",
    "Batch",
    "CacheInfo",
    "Change",
    "ChangesLostError",
    "ClosedError",
    "Codec",
    "Commit",
    "ConflictError",
    "CorruptionError",
    "Damage",
    "DiskFullError",
    "Error",
    "Feed",
    "InvalidArgumentError",
    "InvalidOptionError",
    "IoError",
    "LockedError",
    "Memoized",
    "Metadata",
    "NeedsReopenError",
    "NoStoreError",
    "NotANumberError",
    "NotAStoreError",
    "OpenOptions",
    "Options",
    "ReadOnlyError",
    "RepairReport",
    "SegmentStats",
    "Snapshot",
    "Stats",
    "Store",
    "SuspectKey",
    "TooLargeError",
    "Totals",
    "Transaction",
    "Typed",
    "TypedSnapshot",
    "TypedTransaction",
    "UnsupportedFileSystemError",
    "UnsupportedFormatError",
    "ValueWriter",
    "VerifyReport",
    "WrongKeyError",
    "configure",
    "dbm",
    "memoize",
    "open",
    "pack",
    "record_key",
    "reencrypt",
    "rekey",
    "repair",
    "unpack",
    "verify",
]

# Tracebacks should say hashkv.LockedError, not hashkv._errors.LockedError.
for _name in __all__:
    if _name.endswith("Error"):
        globals()[_name].__module__ = __name__
