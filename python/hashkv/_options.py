"""Converts keyword options to the text that the engine parses."""

from collections.abc import Mapping
from datetime import timedelta
from typing import Literal, TypedDict


class Options(TypedDict, total=False):
    """The keywords of `hashkv.open` that every store has in its `options`.

    A size is bytes or text such as "16MiB". A duration is seconds, a timedelta or text such as
    "500ms". None turns `sync_every` and `compaction_rate` off.
    """

    sync: Literal["always", "interval", "never"]
    sync_interval: float | timedelta | str
    sync_every: int | None
    segment_size: int | str
    blob_threshold: int | str
    auto_compact: bool
    garbage_ratio: float
    compaction_rate: int | str | None
    create: bool
    read_only: bool
    shared: bool
    mmap: bool
    file_mode: int


class AllOptions(Options, total=False):
    """`Options`, and the keywords for order, eviction and compression.

    These three are in a store's `options` only when they differ from their defaults, or when it has
    saved options. None turns the last two off, even if the store has saved another value.
    """

    ordered: bool
    max_size: int | str | None
    compression: Literal["zstd", "off"] | None


# A released type keeps its keys, because programs build complete dicts from them.
class OpenOptions(AllOptions, total=False):
    """Every keyword of `hashkv.open`, except `progress` and those that give a key.

    These two are in a store's `options` on the same terms as those of `AllOptions`.
    """

    keep_changes: float | timedelta | str | None
    keep_changes_size: int | str | None


def to_settings(options: Mapping[str, object]) -> list[tuple[str, str]]:
    """Convert each value to text. The engine validates the names and values."""
    return [(name, _to_text(name, value)) for name, value in options.items()]


def _to_text(name: str, value: object) -> str:
    match value:
        case None:
            return "off"
        case bool():
            return "true" if value else "false"
        case str():
            return value
        case int():
            return format(value, "o" if name == "file_mode" else "d")
        case float():
            return format(value, ".9f").rstrip("0").rstrip(".")
        case timedelta():
            return _to_text(name, value.total_seconds())
    raise TypeError(f"option {name} cannot be of type {type(value).__name__}")
