"""An empty store in place of whatever store, sound or not, a path held before."""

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
# The names of docs/format.md. Any other file in the folder is somebody else's.
_STORE_FILE = re.compile(
    r"(hashkv\.(manifest|lock|synced|index|reserve|reads)"
    r"|[0-9a-f]{16}-[0-9a-f]{16}\.(log|hint|blob|dict))(\.tmp)?"
)


def open_empty(path: AnyPath, mode: int) -> _store.Store:
    """Open the store at `path` with nothing in it. An empty file there gives way."""
    try:
        return _open_cleared(path, mode)
    except (CorruptionError, NotAStoreError, UnsupportedFormatError):
        place = Path(os.path.realpath(os.fsdecode(path)))
        try:
            if place.is_file() and place.stat().st_size == 0:
                # What `mkstemp` made private stays so.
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
    """Empty a store from within, so that its readers follow."""
    store = _store.open(path, file_mode=mode)
    try:
        store.clear()
        for name in store.namespaces():
            store.drop_namespace(name)
        # This takes away the old files, and with them any damage that opening did not look at.
        store.compact()
    except BaseException:
        with suppress(Exception):
            store.close()
        raise
    return store


def _store_files(folder: Path) -> list[Path]:
    return [file for file in folder.iterdir() if _STORE_FILE.fullmatch(file.name)]


def _replace_store(folder: Path, mode: int) -> None:
    """Swap the files for those of a new store. Cut short, this leaves a store to replace again."""
    descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
    try:
        try:
            # The lock that writers hold.
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise LockedError(f"store {str(folder)!r} is open for writing elsewhere") from None
        # Made aside, because no store is created in a folder that holds other files.
        with tempfile.TemporaryDirectory(prefix="hashkv.", suffix=".tmp", dir=folder) as aside:
            _store.open(aside, file_mode=mode).close()
            for file in _store_files(folder):
                file.unlink()
            for file in sorted(Path(aside).iterdir(), key=lambda file: file.name == _MANIFEST):
                file.rename(folder / file.name)
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
