"""The options that a store saves for later opens."""

import os
from typing import Unpack

from hashkv import _native
from hashkv._errors import InvalidOptionError
from hashkv._options import OpenOptions, to_settings
from hashkv._secrets import Key, KeyFile, Secret, to_secret
from hashkv._types import AnyPath


def configure(
    path: AnyPath,
    *,
    key: Key = None,
    passphrase: str | None = None,
    key_file: KeyFile = None,
    **options: Unpack[OpenOptions],
) -> dict[str, str]:
    """Save options in the store at `path`, and return the saved ones that are not defaults.

    Options that are not named keep their saved values. This works while the store is open, and
    takes effect at each process's next open. Unlike an open, it may add or lower `max_size`.
    A missing store is created. Without options, this only reads.

    An encrypted store needs no key, but one that is given is checked. A missing store is created
    with it.
    """
    secret = to_secret(key, passphrase, key_file)
    settings = to_settings(options)
    if is_read_only(settings):
        raise InvalidOptionError("read_only describes one open, and cannot be saved")
    return dict(_native.configure(os.fsdecode(path), settings, secret))


def is_read_only(settings: list[tuple[str, str]]) -> bool:
    """Whether these settings open a store only for reading."""
    return dict(settings).get("read_only", "").strip().lower() == "true"


def open_or_use_saved_limit(
    path: str, settings: list[tuple[str, str]], secret: Secret | None
) -> _native.Db:
    """Open a store. If its saved options refuse this `max_size`, use the saved one instead.

    The settings must be known to be valid, because an invalid `max_size` would be ignored too.
    """
    try:
        return _native.Db(path, settings, secret, None)
    except InvalidOptionError:
        others = [(name, value) for name, value in settings if name != "max_size"]
    return _native.Db(path, others, secret, None)
