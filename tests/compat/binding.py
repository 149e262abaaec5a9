"""The release's C ABI through ctypes, which drives either library in the same way."""

import ctypes
import os
from ctypes import byref, c_bool, c_char_p, c_int64, c_size_t, c_uint64, c_void_p

FOREVER = 2**64 - 1
NOT_FOUND = 1
LAST_NON_ERROR_STATUS = 2

library = None


class StoreError(Exception):
    """Its arguments are the name of the status and the message."""


class Bytes(ctypes.Structure):
    _fields_ = (("data", c_void_p), ("len", c_size_t))

    def copy(self):
        return ctypes.string_at(self.data, self.len)


class Entry(ctypes.Structure):
    _fields_ = (("key", Bytes), ("value", Bytes), ("metadata", c_uint64 * 3))


class VerifyReport(ctypes.Structure):
    class Damage(ctypes.Structure):
        _fields_ = (("file", c_char_p), ("offset", c_uint64), ("problem", c_char_p))

    _fields_ = (
        ("files", c_uint64),
        ("records", c_uint64),
        ("damage", ctypes.POINTER(ctypes.POINTER(Damage))),
        ("damage_count", c_size_t),
    )


def load(path):
    global library
    library = ctypes.CDLL(path)
    library.hashkv_status_name.restype = library.hashkv_last_error.restype = c_char_p


def call(name, *arguments):
    """Returns False for HASHKV_NOT_FOUND. Every int, including a pointer, is passed as 64 bits."""
    converted = (c_uint64(each) if isinstance(each, int) else each for each in arguments)
    status = getattr(library, f"hashkv_{name}")(*converted)
    if status > LAST_NON_ERROR_STATUS:
        words = library.hashkv_status_name(status), library.hashkv_last_error()
        raise StoreError(*(word.decode() for word in words))
    return status != NOT_FOUND


def call_with_output(kind, name, *arguments):
    """Calls a function whose last argument is an output, and returns that or None."""
    output = kind()
    return getattr(output, "value", output) if call(name, *arguments, byref(output)) else None


def free(address):
    library.hashkv_free(c_void_p(address))


def with_lengths(*strings):
    return [part for string in strings for part in (string, len(string))]


class Process:
    """The functions that need no handle."""

    def open(self, path, options):
        return Db(call_with_output(c_void_p, "open", os.fsencode(path), options.encode()))

    def damage(self, path):
        address = call_with_output(c_void_p, "verify", os.fsencode(path), None, None)
        report = VerifyReport.from_address(address)
        assert report.files > 0
        places = (report.damage[place][0] for place in range(report.damage_count))
        found = [(place.file, place.offset, place.problem) for place in places]
        free(address)
        return found

    def repair(self, path, destination):
        free(
            call_with_output(
                c_void_p, "repair", os.fsencode(path), os.fsencode(destination), None, None
            )
        )


class Handle:
    def __init__(self, address):
        self.address = address


class Cursor(Handle):
    def rest(self):
        entry, found = Entry(), []
        while call("cursor_next", self.address, byref(entry)):
            found.append((entry.key.copy(), entry.value.copy()))
        free(self.address)
        assert len(dict(found)) == len(found), "a key came twice"
        return dict(found)


class Stream(Handle):
    def append(self, data):
        call("writer_append", self.address, *with_lengths(data))

    def commit(self):
        call("writer_commit", self.address)
        free(self.address)


class Db(Handle):
    def do(self, name):
        """Calls a function that takes the handle alone, such as `compact`."""
        call(name, self.address)

    def namespace(self, name):
        return Db(call_with_output(c_void_p, "namespace", self.address, name))

    def drop_namespace(self, name):
        return call("drop_namespace", self.address, name)

    def snapshot(self):
        return Db(call_with_output(c_void_p, "snapshot", self.address))

    def transaction(self):
        return Db(call_with_output(c_void_p, "transaction", self.address))

    def scan(self):
        return Cursor(call_with_output(c_void_p, "scan", self.address, 0, None, None, None))

    def contents(self):
        """Returns the entries of a scan, after checking that `get` returns the same values."""
        found = self.scan().rest()
        assert all(self.get(key) == value for key, value in found.items())
        return found

    def count(self):
        return call_with_output(c_uint64, "count", self.address)

    def get(self, key):
        address = call_with_output(c_void_p, "get", self.address, *with_lengths(key))
        value = address and Bytes.from_address(address).copy()
        free(address)
        return value

    def deadline(self, key):
        metadata = call_with_output(c_uint64 * 3, "metadata", self.address, *with_lengths(key))
        return metadata and metadata[2]

    def put(self, key, value, ttl_ms=FOREVER):
        call("put_with_ttl", self.address, *with_lengths(key, value), ttl_ms)

    def put_each(self, items, ttl_ms=FOREVER):
        for key, value in items.items():
            self.put(key, value, ttl_ms)

    def put_if_absent(self, key, value):
        return call_with_output(
            c_bool, "put_if_absent", self.address, *with_lengths(key, value), FOREVER
        )

    def write(self, items):
        """Writes the items as one batch. A value of None deletes its key."""
        batch = call_with_output(c_void_p, "batch_new")
        for key, value in items.items():
            if value is None:
                call("batch_delete", batch, *with_lengths(key))
            else:
                call("batch_put", batch, *with_lengths(key, value))
        call("write", self.address, batch)
        free(batch)

    def delete(self, key):
        return call("delete", self.address, *with_lengths(key))

    def set_ttl(self, key, ttl_ms):
        return call("set_ttl", self.address, *with_lengths(key), ttl_ms)

    def increment(self, key, delta=1):
        return call_with_output(
            c_int64, "increment", self.address, *with_lengths(key), delta, FOREVER
        )

    def insert_record(self, value):
        return call_with_output(
            c_uint64, "insert_record", self.address, *with_lengths(value), FOREVER
        )

    def create_value(self, key):
        return Stream(
            call_with_output(c_void_p, "create_value", self.address, *with_lengths(key), FOREVER)
        )

    def backup(self, path):
        call("backup", self.address, os.fsencode(path), None, None, None)
