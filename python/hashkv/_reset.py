"""Replaces the store at a path with an empty one, even if the old store is damaged."""

import os
from contextlib import suppress
from pathlib import Path

from hashkv import _native, _store
from hashkv._errors import (
    CorruptionError,
    IoError,
    NoStoreError,
    NotAStoreError,
    UnsupportedFormatError,
    WrongKeyError,
)
from hashkv._options import to_settings
from hashkv._secrets import Secret, has_data_keys
from hashkv._types import AnyPath


def open_empty(path: AnyPath, mode: int, secret: Secret | None) -> _store.Store:
    """Open an empty store at `path`, replacing any store or empty file that is there.

    A store that does not match `secret` raises WrongKeyError, and is left as it is.
    """
    try:
        return _open_cleared(path, mode, secret)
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
            _check_key_of_damaged_store(str(place), secret)
            _native.replace_with_empty(str(place), mode, secret)
    return _open_cleared(place, mode, secret)


def _check_key_of_damaged_store(folder: str, secret: Secret | None) -> None:
    """An open may find the damage before it tries the key, so the key is checked here."""
    if secret is not None:
        with suppress(CorruptionError, NoStoreError, NotAStoreError, UnsupportedFormatError):
            _native.verify(folder, secret, None)
    elif has_data_keys(folder):
        raise WrongKeyError(f"store {folder!r} is encrypted, and no key or passphrase was given")


def _open_cleared(path: AnyPath, mode: int, secret: Secret | None) -> _store.Store:
    """Open a store and delete its contents, so that its open readers see the change."""
    settings = to_settings({"file_mode": mode})
    store = _store.Store(_native.Db(os.fsdecode(path), settings, secret, None))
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
