"""An exception for each kind of failure. The native module raises them by name."""


class Error(Exception):
    """The base of every exception of this package."""


class ConflictError(Error):
    """Another commit changed what a transaction had used. Running it again may succeed."""


class CorruptionError(Error):
    """Stored bytes are damaged. The message names the file and offset."""


class ChangesLostError(Error):
    """A bookmark is too old, or from another store or history. Start again from a snapshot."""


class WrongKeyError(Error):
    """The key or passphrase is wrong or missing, or one was given for a plain store."""


class LockedError(Error):
    """The store is open for writing elsewhere."""


class ClosedError(Error):
    """The store, snapshot or transaction has ended, or only the parent of a fork can use it."""


class ReadOnlyError(Error):
    """A write through a handle that can only read."""


class InvalidArgumentError(Error, ValueError):
    """An argument of the right type has a value that cannot be used."""


class InvalidOptionError(InvalidArgumentError):
    """An unknown option or a bad value for one. The message lists the choices."""


class TooLargeError(InvalidArgumentError):
    """A key or value is over the limit that the message states."""


class NotANumberError(Error, ValueError):
    """`increment` found a value that is not a decimal number, or the sum overflows 64 bits."""


class NoStoreError(Error, FileNotFoundError):
    """There is no store at the path, and the options do not allow creating one."""


class NotAStoreError(Error):
    """The path holds something other than a store."""


class UnsupportedFormatError(Error):
    """The store was written by a newer version."""


class UnsupportedFileSystemError(Error):
    """The file system lacks something that a store needs to be safe."""


class IoError(Error, OSError):
    """A system call failed. `errno` says how, where that is known."""

    def __reduce__(self) -> tuple[object, ...]:
        # OSError pickles `errno` only as part of `args`, and putting it there changes the message.
        return type(self), self.args, {**vars(self), "errno": self.errno}


class DiskFullError(IoError):
    """There is no space to write. Reads still work, and writes work again once there is space."""


class NeedsReopenError(IoError):
    """A sync failed, a file was removed, or the index could not grow. Reopen the store."""
