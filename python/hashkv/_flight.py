"""Single flight: when several callers miss the same entry, only one runs the function.

That caller, the leader, locks one byte of the store's lock file, far beyond the bytes that the
engine uses. The kernel releases the lock if the process dies, so nothing is written and no lease
has to expire. A leader that waits for another flight also locks a byte whose offset encodes both
flights. Other callers read these locks to detect a deadlock cycle.

Each leader also locks a random byte in a range that belongs to its flight. That byte identifies its
turn, so that a waiter in any process can count the leaders that ended without a result.
"""

import fcntl
import os
import struct
import sys
import threading
import time
import zlib
from collections.abc import Iterator
from contextlib import suppress
from contextvars import ContextVar
from typing import Self

# The longest wait. It ends deadlocks that cannot be detected, such as one that involves a lock of
# the application.
PATIENCE_SECONDS = 60.0
_FIRST_PAUSE_SECONDS = 0.0005
_LONGEST_PAUSE_SECONDS = 0.02
# A caller waits for the first leader and for one that takes over. If the function keeps failing,
# more turns would make the wait grow with the number of callers.
_MOST_TURNS_AWAITED = 2
# For each new lock the kernel scans all existing locks. Flights beyond this number take no file
# lock, and so exclude only the callers in this process.
_MOST_LOCKED_FLIGHTS = 1000

# Entries are hashed to slots. A collision only makes the callers of two entries take turns.
_SLOTS = 1 << 30
# The engine uses only the bytes below this offset.
_FLIGHT_BYTES = 3 << 61
_WAIT_BYTES = _FLIGHT_BYTES + _SLOTS
_TURN_BYTES = _WAIT_BYTES + _SLOTS * _SLOTS
_TURNS = 1 << 24

# On macOS, `struct flock` has a different field order, and Python may not define F_OFD_SETLK.
if sys.platform == "darwin":
    _SET_LOCK = 90
    _FLOCK, _FIELDS = struct.Struct("qqihh"), ("start", "length", "pid", "kind", "whence")
else:
    _SET_LOCK = fcntl.F_OFD_SETLK
    _FLOCK, _FIELDS = struct.Struct("hhqqi0q"), ("kind", "whence", "start", "length", "pid")

# The slots of the flights that the running code is inside. Tasks and forks inherit them.
_inside: ContextVar[tuple[int, ...]] = ContextVar("hashkv_flights", default=())


def _request(descriptor: int, command: int, kind: int, start: int, length: int) -> dict[str, int]:
    """Call `fcntl` with a `struct flock`, and return the fields of the result."""
    lock = {"kind": kind, "whence": os.SEEK_SET, "start": start, "length": length, "pid": 0}
    answer = fcntl.fcntl(descriptor, command, _FLOCK.pack(*(lock[field] for field in _FIELDS)))
    return dict(zip(_FIELDS, _FLOCK.unpack(answer), strict=True))


class _LockFile:
    """This process's locks in one store. If the file cannot be opened, they are process-local."""

    def __init__(self, folder: str) -> None:
        self.users = 0
        # The turn of each slot that this process leads.
        self.led: dict[int, int] = {}
        self._descriptor: int | None = None
        with suppress(OSError):
            # Use a descriptor above 2: a daemon may have closed 0 to 2 and still write to them.
            opened = os.open(os.path.join(folder, "hashkv.lock"), os.O_RDWR | os.O_APPEND)
            try:
                self._descriptor = fcntl.fcntl(opened, fcntl.F_DUPFD_CLOEXEC, 3)
            finally:
                os.close(opened)

    def set(self, byte: int, kind: int) -> bool:
        """Lock or unlock a byte. Return False if another process holds a conflicting lock."""
        try:
            if self._descriptor is not None:
                _request(self._descriptor, _SET_LOCK, kind, byte, 1)
        except OSError as failure:
            return not isinstance(failure, BlockingIOError)
        return True

    def awaited_by(self, slot: int) -> int | None:
        """A slot that the leader of `slot` waits for."""
        return self._find_lock(_wait_byte(slot, 0), _SLOTS)

    def turn_of(self, slot: int) -> int | None:
        """The turn of the leader of `slot`, in this process or another."""
        if slot in self.led:
            return self.led[slot]
        return self._find_lock(_turn_byte(slot, 0), _TURNS)

    def _find_lock(self, first: int, length: int) -> int | None:
        """The offset from `first` of a locked byte in that range."""
        if self._descriptor is None:
            return None
        # Unlike F_OFD_GETLK, F_GETLK also finds the locks held through this same descriptor.
        found = _request(self._descriptor, fcntl.F_GETLK, fcntl.F_WRLCK, first, length)
        return None if found["kind"] == fcntl.F_UNLCK else max(0, found["start"] - first)

    def close(self) -> None:
        descriptor, self._descriptor = self._descriptor, None
        if descriptor is not None:
            os.close(descriptor)


# Guards `_files` and their fields. It is reentrant because the garbage collector may finalize a
# coroutine, and so exit its flight, while this thread holds the lock.
_files_lock = threading.RLock()
_files: dict[str, _LockFile] = {}


def _close_inherited_lock_files() -> None:
    """Close the lock files in a forked child, or it would keep a dead parent's locks held."""
    while _files:
        _files.popitem()[1].close()
    _files_lock.release()


os.register_at_fork(
    before=_files_lock.acquire,
    after_in_parent=_files_lock.release,
    after_in_child=_close_inherited_lock_files,
)


def _wait_byte(leader: int, awaited: int) -> int:
    return _WAIT_BYTES + leader * _SLOTS + awaited


def _turn_byte(slot: int, turn: int) -> int:
    return _TURN_BYTES + slot * _TURNS + turn


class Flight:
    """One caller's part in a flight: enter it, sleep for each of `pauses`, then do the work."""

    def __init__(self, folder: str, name: str) -> None:
        self._folder = folder
        self._slot = zlib.crc32(name.encode(errors="backslashreplace")) % _SLOTS
        self._outer = _inside.get()
        self._leads = self._waits = False
        self._turns_seen: set[int] = set()

    def __enter__(self) -> Self:
        with _files_lock:
            self._file = _files.get(self._folder) or _LockFile(self._folder)
            self._file.users += 1
            _files[self._folder] = self._file
        self._token = _inside.set((*self._outer, self._slot))
        return self

    def pauses(self) -> Iterator[float]:
        """Yield seconds to sleep, until this caller leads or must not wait any longer."""
        deadline, pause = time.monotonic() + PATIENCE_SECONDS, _FIRST_PAUSE_SECONDS
        while not self._try_to_lead():
            if self._has_seen_too_many_turns() or self._would_deadlock():
                break
            if time.monotonic() > deadline:
                break
            yield pause
            pause = min(2 * pause, _LONGEST_PAUSE_SECONDS)
        self._publish_wait(False)

    def __exit__(self, *exception: object) -> None:
        with _files_lock:
            self._publish_wait(False)
            if self._leads:
                turn = self._file.led.pop(self._slot)
                self._file.set(_turn_byte(self._slot, turn), fcntl.F_UNLCK)
                self._file.set(_FLIGHT_BYTES + self._slot, fcntl.F_UNLCK)
            self._file.users -= 1
            if not self._file.users and _files.get(self._folder) is self._file:
                _files.pop(self._folder).close()
        # An abandoned coroutine is finalized in a different context, where `reset` raises.
        with suppress(ValueError):
            _inside.reset(self._token)

    def _try_to_lead(self) -> bool:
        with _files_lock:
            led, byte = self._file.led, _FLIGHT_BYTES + self._slot
            if self._slot in led:
                return False
            takes_locks = len(led) < _MOST_LOCKED_FLIGHTS
            if takes_locks and not self._file.set(byte, fcntl.F_WRLCK):
                return False
            # The `random` module would repeat itself in workers that set the same seed.
            led[self._slot] = turn = int.from_bytes(os.urandom(4)) % _TURNS
            self._leads = True
            if takes_locks:
                self._file.set(_turn_byte(self._slot, turn), fcntl.F_WRLCK)
        return True

    def _has_seen_too_many_turns(self) -> bool:
        """Note the present leader's turn, and return whether this caller must stop waiting."""
        with _files_lock:
            turn = self._file.turn_of(self._slot)
        if turn is not None:
            self._turns_seen.add(turn)
        return len(self._turns_seen) > _MOST_TURNS_AWAITED

    def _would_deadlock(self) -> bool:
        """Whether waiting would deadlock: the leader is this caller or transitively awaits it."""
        if not self._outer:
            return False
        self._publish_wait(True)
        slot: int | None = self._slot
        seen = set()
        while slot is not None and slot not in seen and slot not in self._outer:
            seen.add(slot)
            slot = self._file.awaited_by(slot)
        return slot in self._outer

    def _publish_wait(self, waits: bool) -> None:
        if waits or self._waits:
            self._waits = waits
            kind = fcntl.F_RDLCK if waits else fcntl.F_UNLCK
            for outer in self._outer:
                self._file.set(_wait_byte(outer, self._slot), kind)
