"""Single flight: of the callers that miss one entry at once, one runs the function.

The leader locks a byte of the store's lock file, far beyond those that the engine uses. The kernel
lets go of it when the process dies, so nothing is written and nothing has to time out. A leader
that waits for another flight also locks a byte that names both, which lets others see a circle.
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

# Ends the deadlocks that cannot be seen, such as one through a lock of the program's own.
PATIENCE_SECONDS = 60.0
_FIRST_PAUSE_SECONDS = 0.0005
_LONGEST_PAUSE_SECONDS = 0.02
# Each lock costs the kernel a walk over all the others. Further flights hold within the process.
_MOST_LOCKS = 1000

# Entries that share a slot only take turns.
_SLOTS = 1 << 30
# The engine locks, and asks about, bytes up to a little past 1 << 62.
_FLIGHT_BYTES = 3 << 61
_WAIT_BYTES = _FLIGHT_BYTES + _SLOTS

# `struct flock` has its fields in another order on macOS, where Python may lack the command's name.
if sys.platform == "darwin":
    _SET_LOCK = 90
    _FLOCK, _FIELDS = struct.Struct("qqihh"), ("start", "length", "pid", "kind", "whence")
else:
    _SET_LOCK = fcntl.F_OFD_SETLK
    _FLOCK, _FIELDS = struct.Struct("hhqqi0q"), ("kind", "whence", "start", "length", "pid")

# The slots of the flights that the running code is inside. Tasks and forks inherit them.
_inside: ContextVar[tuple[int, ...]] = ContextVar("hashkv_flights", default=())


def _request(descriptor: int, command: int, kind: int, start: int, length: int) -> dict[str, int]:
    """Make a request about a lock, and return the fields of the answer."""
    lock = {"kind": kind, "whence": os.SEEK_SET, "start": start, "length": length, "pid": 0}
    answer = fcntl.fcntl(descriptor, command, _FLOCK.pack(*(lock[field] for field in _FIELDS)))
    return dict(zip(_FIELDS, _FLOCK.unpack(answer), strict=True))


class _LockFile:
    """This process's locks in one store. Without the file, they hold only within the process."""

    def __init__(self, folder: str) -> None:
        self.users = 0
        self.led: set[int] = set()
        self._descriptor: int | None = None
        with suppress(OSError):
            # A daemon may have closed 0 to 2, and still write to them.
            opened = os.open(os.path.join(folder, "hashkv.lock"), os.O_RDWR | os.O_APPEND)
            try:
                self._descriptor = fcntl.fcntl(opened, fcntl.F_DUPFD_CLOEXEC, 3)
            finally:
                os.close(opened)

    def set(self, byte: int, kind: int) -> bool:
        """Lock or unlock a byte. Return False if another process is in the way."""
        try:
            if self._descriptor is not None:
                _request(self._descriptor, _SET_LOCK, kind, byte, 1)
        except OSError as failure:
            return not isinstance(failure, BlockingIOError)
        return True

    def awaited_by(self, slot: int) -> int | None:
        """A slot that the leader of `slot` waits for."""
        if self._descriptor is None:
            return None
        first = _wait_byte(slot, 0)
        # Unlike F_OFD_GETLK, this also finds the locks of this very descriptor.
        found = _request(self._descriptor, fcntl.F_GETLK, fcntl.F_WRLCK, first, _SLOTS)
        return None if found["kind"] == fcntl.F_UNLCK else max(0, found["start"] - first)

    def close(self) -> None:
        descriptor, self._descriptor = self._descriptor, None
        if descriptor is not None:
            os.close(descriptor)


# Guards `_files` and their fields. Reentrant, since the collector may end a coroutine at any time.
_guard = threading.RLock()
_files: dict[str, _LockFile] = {}


def _leave_flights_to_the_parent() -> None:
    """An inherited descriptor would keep the parent's locks beyond its death."""
    while _files:
        _files.popitem()[1].close()
    _guard.release()


os.register_at_fork(
    before=_guard.acquire,
    after_in_parent=_guard.release,
    after_in_child=_leave_flights_to_the_parent,
)


def _wait_byte(leader: int, awaited: int) -> int:
    return _WAIT_BYTES + leader * _SLOTS + awaited


class Flight:
    """A `with` block in which a caller first sleeps through `pauses`, and then has its turn."""

    def __init__(self, folder: str, name: str) -> None:
        self._folder = folder
        self._slot = zlib.crc32(name.encode(errors="backslashreplace")) % _SLOTS
        self._outer = _inside.get()
        self._leads = self._waits = False

    def __enter__(self) -> Self:
        with _guard:
            self._file = _files.get(self._folder) or _LockFile(self._folder)
            self._file.users += 1
            _files[self._folder] = self._file
        self._token = _inside.set((*self._outer, self._slot))
        return self

    def pauses(self) -> Iterator[float]:
        """Yield seconds to sleep, until this caller leads or must not wait any longer."""
        deadline, pause = time.monotonic() + PATIENCE_SECONDS, _FIRST_PAUSE_SECONDS
        while not (self._try_to_lead() or self._closes_a_circle() or time.monotonic() > deadline):
            yield pause
            pause = min(2 * pause, _LONGEST_PAUSE_SECONDS)
        self._show_wait(False)

    def __exit__(self, *exception: object) -> None:
        with _guard:
            self._show_wait(False)
            if self._leads:
                self._file.set(_FLIGHT_BYTES + self._slot, fcntl.F_UNLCK)
                self._file.led.remove(self._slot)
            self._file.users -= 1
            if not self._file.users and _files.get(self._folder) is self._file:
                _files.pop(self._folder).close()
        # An abandoned coroutine is ended in another context.
        with suppress(ValueError):
            _inside.reset(self._token)

    def _try_to_lead(self) -> bool:
        with _guard:
            led, byte = self._file.led, _FLIGHT_BYTES + self._slot
            if self._slot in led:
                return False
            if len(led) >= _MOST_LOCKS or self._file.set(byte, fcntl.F_WRLCK):
                led.add(self._slot)
                self._leads = True
        return self._leads

    def _closes_a_circle(self) -> bool:
        """Whether the leader is this caller, or waits for it, perhaps through other leaders."""
        if not self._outer:
            return False
        self._show_wait(True)
        slot: int | None = self._slot
        seen = set()
        while slot is not None and slot not in seen and slot not in self._outer:
            seen.add(slot)
            slot = self._file.awaited_by(slot)
        return slot in self._outer

    def _show_wait(self, waits: bool) -> None:
        if waits or self._waits:
            self._waits = waits
            kind = fcntl.F_RDLCK if waits else fcntl.F_UNLCK
            for outer in self._outer:
                self._file.set(_wait_byte(outer, self._slot), kind)
