"""The arguments `key`, `passphrase` and `key_file`. No message here may repeat their values."""

import glob
import os
import re
from pathlib import Path
from typing import Any, Literal, TypeAlias

from hashkv._errors import InvalidOptionError

Key: TypeAlias = bytes | bytearray | memoryview | None
KeyFile: TypeAlias = str | os.PathLike[str] | None


class Secret:
    """The caller's own key or passphrase object, or the absolute path of a key file.

    It is not a dataclass, so that its `repr` does not show the value.
    """

    __slots__ = ("kind", "value")

    def __init__(self, kind: Literal["key", "passphrase", "key_file"], value: Any) -> None:
        self.kind = kind
        self.value = value

    def __reduce__(self) -> tuple[object, ...]:
        if self.kind != "key_file":
            raise cannot_pickle()
        return Secret, (self.kind, self.value)


def to_secret(
    key: Key, passphrase: str | None, key_file: KeyFile, prefix: str = ""
) -> Secret | None:
    """Return the one argument that is given, if any. `prefix` starts their names in messages."""
    if sum(value is not None for value in (key, passphrase, key_file)) > 1:
        raise InvalidOptionError(
            f"give only one of {prefix}key, {prefix}passphrase and {prefix}key_file"
        )
    if key is not None:
        if not isinstance(key, bytes | bytearray | memoryview):
            raise TypeError(
                f"{prefix}key must be 32 bytes, not {type(key).__name__}; "
                f"decode hex digits with bytes.fromhex, or give text as {prefix}passphrase"
            )
        return Secret("key", key)
    if passphrase is not None:
        if not isinstance(passphrase, str):
            raise TypeError(f"{prefix}passphrase must be a str, not {type(passphrase).__name__}")
        return Secret("passphrase", passphrase)
    if key_file is not None:
        return Secret("key_file", _absolute_path(key_file, prefix))
    return None


def cannot_pickle() -> TypeError:
    """The error for pickling something that was opened with a key or passphrase in memory."""
    return TypeError(
        "cannot pickle a store that is opened with key= or passphrase=, because the pickle would "
        "have to hold the secret; open it with key_file=, or let a forked process inherit it"
    )


def has_data_keys(folder: str) -> bool:
    """Whether a folder has an encrypted store's keys. This works for a damaged store too."""
    return bool(glob.glob("hashkv-*.keys", root_dir=folder))


def _absolute_path(key_file: object, prefix: str) -> str:
    """Refuse a key that was given in place of its path, because errors show the path."""
    if not isinstance(key_file, str | os.PathLike):
        raise TypeError(
            f"{prefix}key_file must be a str or an os.PathLike, not {type(key_file).__name__}"
        )
    path = os.fsdecode(key_file)
    if re.fullmatch(r"\s*[0-9a-fA-F]{64}\s*", path) and not os.path.exists(path):
        raise InvalidOptionError(
            f"{prefix}key_file must be a path, and this looks like a key; "
            f"decode it with bytes.fromhex, and give it as {prefix}key"
        )
    return str(Path(path).absolute())
