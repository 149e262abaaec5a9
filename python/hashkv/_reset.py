"""Replaces the store at a path with an empty one, even if the old store is damaged."""

import os
from contextlib import suppress
from pathlib import Path

from hashkv import _native, _store
from hashkv._errors import CorruptionError, IoError, NotAStoreError, UnsupportedFormatError
from hashkv._types import AnyPath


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
        except OSError as cause:
            failure = IoError(f"cannot replace {str(place)!r} with an empty store: {cause}")
            failure.errno = cause.errno
            raise failure from cause
        if place.is_dir():
            _native.replace_with_empty(str(place), mode)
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
