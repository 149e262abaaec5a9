"""Values as binary files."""

import io
import operator
import threading
from types import TracebackType

from hashkv import _native
from hashkv._buffers import refuse_pointers
from hashkv._types import Buffer

# Buffers are copied on their way in and out; working in pieces keeps the copies small.
_PIECE_BYTES = 1 << 20


def _require_open(file: io.IOBase) -> None:
    if file.closed:
        raise ValueError("I/O operation on closed file")


class RawValueReader(io.RawIOBase):
    """The unbuffered file under `open_value`."""

    def __init__(self, value: _native.ValueReader) -> None:
        self._value = value
        self._size = value.size()
        self._position = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def readinto(self, buffer: Buffer, /) -> int:
        target = memoryview(buffer).cast("B")
        piece = self._read(min(len(target), _PIECE_BYTES))
        target[: len(piece)] = piece
        return len(piece)

    def readall(self) -> bytes:
        return self._read(self._size)

    def seek(self, offset: int, whence: int = io.SEEK_SET, /) -> int:
        _require_open(self)
        origins = {io.SEEK_SET: 0, io.SEEK_CUR: self._position, io.SEEK_END: self._size}
        if whence not in origins:
            raise ValueError(f"whence must be 0, 1 or 2, not {whence}")
        position = origins[whence] + operator.index(offset)
        if position < 0:
            raise ValueError(f"cannot seek to {position}, before the start of the value")
        self._position = position
        return position

    def close(self) -> None:
        if not self.closed:
            super().close()
            del self._value

    def _read(self, count: int) -> bytes:
        _require_open(self)
        piece = self._value.read_at(self._position, count)
        self._position += len(piece)
        return piece


def as_file(value: _native.ValueReader) -> io.BufferedReader:
    """Return a seekable binary file that reads a value."""
    return io.BufferedReader(RawValueReader(value), buffer_size=1 << 16)


class ValueWriter(io.BufferedIOBase):
    """A binary file that becomes a value when it is closed. See `Store.create_value`.

    Until then the key keeps its old value. It also keeps the old value if an exception ends the
    `with` block, a write fails, `discard` is called, or the file is dropped without being closed.
    """

    def __init__(self, value: _native.ValueWriter, /) -> None:
        self._value = value
        self._size = 0
        self._lock = threading.RLock()

    def writable(self) -> bool:
        """Return True."""
        return True

    def write(self, buffer: Buffer, /) -> int:
        """Append all of `buffer` and return its length in bytes."""
        view = memoryview(buffer)
        if not isinstance(buffer, bytes | bytearray):
            refuse_pointers(view)
        view = view.cast("B") if view.c_contiguous and view.nbytes else memoryview(view.tobytes())
        with self._lock:
            _require_open(self)
            try:
                for start in range(0, len(view), _PIECE_BYTES):
                    self._value.append(view[start : start + _PIECE_BYTES])
            except BaseException:
                self.discard()
                raise
            self._size += len(view)
        return len(view)

    def expire_at(self, deadline: float) -> None:
        """Make the value expire at `deadline`, in seconds since 1970. This replaces its `ttl`."""
        with self._lock:
            _require_open(self)
            self._value.expire_at(deadline)

    def tell(self) -> int:
        """Return the number of bytes written."""
        _require_open(self)
        return self._size

    def close(self) -> None:
        """Commit the value, atomically."""
        with self._lock:
            if not self.closed:
                super().close()
                self._value.commit()

    def discard(self) -> None:
        """Close the file without storing anything."""
        with self._lock:
            super().close()
            self._value.discard()

    def __exit__(
        self,
        kind: type[BaseException] | None,
        exception: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        if kind is None:
            self.close()
        else:
            self.discard()

    def __del__(self) -> None:
        """Unlike other files, do not close: that would commit half a value."""
