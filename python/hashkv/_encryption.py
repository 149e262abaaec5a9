"""Changing a store's key, and copying a store in order to change how it is encrypted."""

import os

from hashkv import _native
from hashkv._errors import InvalidArgumentError, WrongKeyError
from hashkv._secrets import Key, KeyFile, to_secret
from hashkv._types import AnyPath, OnProgress


def rekey(
    path: AnyPath,
    *,
    key: Key = None,
    passphrase: str | None = None,
    key_file: KeyFile = None,
    new_key: Key = None,
    new_passphrase: str | None = None,
    new_key_file: KeyFile = None,
) -> None:
    """Change the key or passphrase of an encrypted store, in constant time.

    Give the present one and the new one. Handles that are open go on working. The data keys stay
    the same, and old backups still open with the old key. To replace the data keys, see
    `reencrypt`.
    """
    old = to_secret(key, passphrase, key_file)
    new = to_secret(new_key, new_passphrase, new_key_file, "new_")
    if new is None:
        raise InvalidArgumentError("rekey needs one of new_key, new_passphrase and new_key_file")
    if old is None:
        raise WrongKeyError(
            "rekey needs the store's present key, passphrase or key_file; "
            "to encrypt a plain store, use hashkv.reencrypt"
        )
    _native.rekey(os.fsdecode(path), old, new)


def reencrypt(
    path: AnyPath,
    destination: AnyPath,
    *,
    key: Key = None,
    passphrase: str | None = None,
    key_file: KeyFile = None,
    new_key: Key = None,
    new_passphrase: str | None = None,
    new_key_file: KeyFile = None,
    decrypt: bool = False,
    progress: OnProgress = None,
) -> int:
    """Copy a store into a new one that has new data keys. Return how many keys were copied.

    Give the original's key unless it is a plain store. The copy has the same key, unless you give
    a new one, or `decrypt=True` for a plain copy. The original is not changed, and no writer may
    have it open. `progress` is as for `Store.compact`.
    """
    old = to_secret(key, passphrase, key_file)
    new = to_secret(new_key, new_passphrase, new_key_file, "new_")
    if not isinstance(decrypt, bool):
        raise TypeError(f"decrypt must be a bool, not {type(decrypt).__name__}")
    if decrypt and new is not None:
        raise InvalidArgumentError("a copy made with decrypt=True is plain, so it takes no new key")
    if not decrypt and new is None:
        if old is None:
            raise InvalidArgumentError(
                "no key was given; give the store's key, or one of new_key, new_passphrase and "
                "new_key_file for the copy"
            )
        new = old
    return _native.reencrypt(os.fsdecode(path), os.fsdecode(destination), old, new, progress)
