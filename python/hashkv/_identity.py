"""Reopens a pickled store, and checks that its path does not now hold a different store."""

import os
from pathlib import Path
from typing import TypeAlias

from hashkv._errors import NoStoreError
from hashkv._native import Db
from hashkv._saved_options import open_or_use_saved_limit
from hashkv._secrets import Secret

# The store's id (which its copies share), its folder's device and inode, and `_mounts()`.
Identity: TypeAlias = tuple[int, int, int, str | None]


def of(db: Db) -> Identity:
    """Return the values that distinguish this store from any other, including its copies."""
    return *db.identity(), _mounts()


def open_same(
    path: str, settings: list[tuple[str, str]], secret: Secret | None, identity: Identity | None
) -> Db:
    """Open the store at `path`, or raise NoStoreError if it is not the one with `identity`."""
    options = dict(settings)
    if options.get("max_size", "off") != "off" and options["read_only"] != "true":
        # Check read-only first: a writer with `max_size` could evict keys from the wrong store.
        open_same(path, [("read_only", "true")], secret, identity).close()
    # The store may have saved a higher limit, or none, since the pickled handle was opened.
    db = open_or_use_saved_limit(path, settings, secret)
    if identity is not None and not _is_same(identity, of(db)):
        db.close()
        raise NoStoreError(
            f"{path!r} is not the store that was pickled, but another or a copy; "
            "to use it all the same, open it with hashkv.open"
        )
    return db


def _is_same(then: Identity, now: Identity) -> bool:
    (old_id, old_device, old_inode, old_mounts), (new_id, device, inode, mounts) = then, now
    devices_compare = mounts is not None and mounts == old_mounts
    return (new_id, inode) == (old_id, old_inode) and (device == old_device or not devices_compare)


def _mounts() -> str | None:
    """Identify this boot and mount namespace. Device numbers are comparable only within one."""
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{boot} {os.readlink('/proc/self/ns/mnt')}"
    except OSError:
        return None
