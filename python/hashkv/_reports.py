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
class Totals:
    """The activity of all the processes that use a store.

    The counters outlive those processes, but a power cut, a restore or a copy may reset them.
    `hits`, `misses` and `evictions` are counted only with `max_size`. `conflicts` counts commits
    that failed with a conflict. `backpressure` is the seconds that writers have waited for
    maintenance. `unsynced_age` is the age in seconds of the oldest commit that a power cut could
    lose. `background_error` is the last failure of background work in any writer, and
    `background_error_at` is its time in seconds since 1970.
    """

    hits: int = 0
    misses: int = 0
    evictions: int = 0
    conflicts: int = 0
    backpressure: float = 0.0
    unsynced_age: float = 0.0
    background_error: str | None = None
    background_error_at: float | None = None


@dataclass(frozen=True, kw_only=True)
class Stats:
    """Statistics for the whole store, over all its namespaces.

    `hits`, `misses` and `evictions` cover only this process, and are counted only with `max_size`.
    `compression_ratio` is the original size of the values divided by their stored size.
    `compression_bytes` is the memory that compression uses. `change_bytes` is the size of the
    files that are kept only for `keep_changes`. `totals` covers all processes.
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
    change_bytes: int = 0
    background_error: str | None
    segments: tuple[SegmentStats, ...] = field(repr=False)
    # Not compared, because `unsynced_age` grows while nothing happens.
    totals: Totals = field(default=Totals(), compare=False)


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
