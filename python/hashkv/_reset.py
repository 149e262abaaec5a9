"""Replaces the store at a path with an empty one, even if the old store is damaged."""

import fcntl
import os
import re
import tempfile
from contextlib import suppress
from pathlib import Path

from hashkv import _store
from hashkv._errors import (
    CorruptionError,
    IoError,
    LockedError,
    NotAStoreError,
    UnsupportedFormatError,
)
from hashkv._types import AnyPath

_MANIFEST = "hashkv.manifest"
# The file names in docs/format.md. Other files in the folder are not the store's, and are kept.
_STORE_FILE = re.compile(
    r"(hashkv\.(manifest|lock|owner|synced|index|reserve|reads)"
    r"|[0-9a-f]{16}-[0-9a-f]{16}\.(log|hint|blob|dict))(\.tmp)?"
)


def open_empty(path: AnyPath, mode: int) -> _store.Store:
    """Open an empty store at `path`, replacing any store or empty file that is there."""
    try:
        return _open_cleared(path, mode)
    except (CorruptionError, NotAStoreError, UnsupportedFormatError):
        place = Path(os.path.realpath(os.fsdecode(path)))
        try:
            if place.is_file() and place.stat().st_size == 0:
                # Keep the file's restrictive permissions, such as those that `mkstemp` sets.
                mode &= place.stat().st_mode
                place.unlink()
            elif place.is_dir() and _store_files(place):
                _replace_store(place, mode)
        except OSError as cause:
            failure = IoError(f"cannot replace {str(place)!r} with an empty store: {cause}")
            failure.errno = cause.errno
            raise failure from cause
    return _open_cleared(place, mode)


def _open_cleared(path: AnyPath, mode: int) -> _store.Store:
    """Open a store and delete its contents, so that its open readers see the change."""
    store = _store.open(path, file_mode=mode)
    try:
        store.clear()
        for name in store.namespaces():
            store.drop_namespace(name)
        # Compaction removes the old files, including any damage that opening did not detect.
        store.compact()
    except BaseException:
        with suppress(Exception):
            store.close()
        raise
    return store


def _store_files(folder: Path) -> list[Path]:
    return [file for file in folder.iterdir() if _STORE_FILE.fullmatch(file.name)]


def _replace_store(folder: Path, mode: int) -> None:
    """Replace the store's files with those of a new store. If interrupted, it can be run again."""
    descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
    try:
        try:
            # Writers hold this same lock on the folder.
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise LockedError(f"store {str(folder)!r} is open for writing elsewhere") from None
        # Use a subfolder, because a store cannot be created in a folder that holds other files.
        with tempfile.TemporaryDirectory(prefix="hashkv.", suffix=".tmp", dir=folder) as aside:
            _store.open(aside, file_mode=mode).close()
            for file in _store_files(folder):
                file.unlink()
            for file in sorted(Path(aside).iterdir(), key=lambda file: file.name == _MANIFEST):
                file.rename(folder / file.name)
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
