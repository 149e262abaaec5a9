"""What the store reports about its values, its files and itself."""

from dataclasses import dataclass, field


@dataclass(frozen=True, kw_only=True)
class Metadata:
    """A value's size in bytes, and its timestamps in seconds since 1970, like `time.time`."""

    size: int
    written_at: float
    expires_at: float | None


@dataclass(frozen=True, kw_only=True)
class SegmentStats:
    """How much of one log file is still in use."""

    file: str
    bytes: int
    live_bytes: int


@dataclass(frozen=True, kw_only=True)
class Stats:
    """Statistics for the whole store, over all its namespaces.

    `hits`, `misses` and `evictions` cover only this process, and are counted only with `max_size`.
    `compression_ratio` is the original size of the values divided by their stored size.
    `compression_bytes` is the memory that compression uses.
    """

    keys: int
    live_bytes: int
    dead_bytes: int
    disk_bytes: int
    index_bytes: int
    blobs: int
    blob_bytes: int
    snapshots: int
    snapshot_bytes: int
    compactions: int
    write_amplification: float
    space_amplification: float
    hits: int = 0
    misses: int = 0
    evictions: int = 0
    compression_ratio: float = 1.0
    compression_bytes: int = 0
    background_error: str | None
    segments: tuple[SegmentStats, ...] = field(repr=False)


@dataclass(frozen=True, kw_only=True)
class BackupReport:
    """The bytes that a backup copied, hard-linked, and kept from an earlier backup."""

    copied_bytes: int
    linked_bytes: int
    kept_bytes: int


@dataclass(frozen=True, kw_only=True)
class Damage:
    """One damaged place in a store's files."""

    file: str
    offset: int
    problem: str


@dataclass(frozen=True, kw_only=True)
class VerifyReport:
    """How much `verify` read, and what it found.

    `torn_tail` is the place where the unsynced end of the log is incomplete, as after a crash. This
    is not damage: the next open for writing truncates `torn_bytes` bytes there.
    """

    files: int
    records: int
    damage: tuple[Damage, ...]
    torn_tail: Damage | None = None
    torn_bytes: int = 0

    @property
    def is_sound(self) -> bool:
        """Whether no damage was found."""
        return not self.damage


@dataclass(frozen=True, kw_only=True)
class SuspectKey:
    """A repaired key whose value may be stale, because a later write may have been lost."""

    namespace: str
    key: bytes


@dataclass(frozen=True, kw_only=True)
class RepairReport:
    """What `repair` saved, and what it could not."""

    keys: int
    lost_bytes: int
    damage: tuple[Damage, ...]
    suspect_keys: tuple[SuspectKey, ...]
