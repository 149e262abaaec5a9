"""Zero-copy views and streams."""

import ctypes
import gc
import io
import random
import zipfile

import numpy
import pytest

import hashkv


@pytest.mark.parametrize("mmap", [True, False])
@pytest.mark.parametrize("count", [100, 1_000_000], ids=["inline", "blob"])
def test_a_view_outlives_compaction_and_close(path, mmap, count):
    numbers = numpy.arange(count)
    with hashkv.open(path, blob_threshold="64KiB", mmap=mmap) as db:
        db["numbers"] = numbers
        assert db["numbers"] == db.get_many(["numbers"])[0] == numbers.tobytes()
        seen = numpy.frombuffer(db.get_pinned("numbers"), numbers.dtype)
        db["numbers"] = numbers[::-1]
        db.compact()
    del db
    gc.collect()
    with hashkv.open(path) as db:
        db.clear()
        db.compact()
    assert numpy.array_equal(seen, numbers)


def test_a_view_copies_nothing(db):
    db["key"] = bytes(10_000)
    first, second = (numpy.frombuffer(db.get_pinned("key"), "u1") for _ in range(2))
    assert numpy.shares_memory(first, second)
    assert db.get_pinned("absent") is None


def test_a_view_cannot_be_written(db):
    db["key"] = "value"
    view = db.get_pinned("key")
    with pytest.raises(TypeError):
        view[0] = 0
    for exporter in view, view.obj:
        with pytest.raises(ValueError, match="WRITEABLE"):
            numpy.frombuffer(exporter, "u1").setflags(write=True)
        with pytest.raises(TypeError):
            ctypes.c_char.from_buffer(exporter)
        with pytest.raises(TypeError):
            io.BytesIO(b"other").readinto(exporter)
    assert db["key"] == b"value"


@pytest.mark.parametrize("size", [0, 100, 5_000_000])
def test_a_stream_reads_like_a_file(db, size):
    generator = random.Random(size)
    data = generator.randbytes(size)
    with db.create_value("key") as file:
        assert file.write(data[:7]) + file.write(bytearray(data[7:])) == file.tell() == size
        assert "key" not in db
    expected = io.BytesIO(data)
    with db.open_value("key") as file:
        del db["key"]
        assert file.read() == expected.read()
        for _ in range(20):
            offset, count = generator.randrange(size + 10), generator.randrange(size + 10)
            assert file.seek(offset) == expected.seek(offset)
            assert file.read(count) == expected.read(count)
            assert file.tell() == expected.tell()
        assert file.seek(0, io.SEEK_END) == size
        with pytest.raises(ValueError, match="before the start"):
            file.seek(-size - 1, io.SEEK_END)
    with pytest.raises(ValueError, match="closed"):
        file.read()


def test_zipfile_accepts_streams_as_files(db):
    with db.create_value("archive") as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr("letter.txt", "Dear Ann")
    with db.open_value("archive") as file, zipfile.ZipFile(file) as archive:
        assert archive.read("letter.txt") == b"Dear Ann"


@pytest.mark.parametrize("ending", ["exception", "discard", "drop"])
def test_an_unfinished_stream_keeps_the_old_value(db, ending):
    db["key"] = "old"
    file = db.create_value("key")
    file.write(b"half")
    if ending == "exception":
        with pytest.raises(TypeError), file:
            file.write("text")
    elif ending == "discard":
        with file:
            file.discard()
    del file
    gc.collect()
    assert db["key"] == b"old"


def test_a_stream_refuses_a_buffer_of_object_pointers(db):
    with db.create_value("key") as file, pytest.raises(TypeError, match="addresses"):
        file.write(numpy.array(["a", "b"], dtype=object))


def test_numpy_require_aligns_a_view_as_the_manual_describes(db):
    for key in ("k" * length for length in range(8)):
        db[key] = numpy.arange(4.0)
        array = numpy.require(numpy.frombuffer(db.get_pinned(key)), requirements="A")
        assert array.ctypes.data % 8 == 0
        assert list(array) == [0, 1, 2, 3]
