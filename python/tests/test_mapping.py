"""The store as a dict, and what it accepts as keys, values and times."""

import array
import ctypes
import mmap
import time
from collections.abc import Mapping, MutableMapping
from datetime import timedelta

import numpy
import pytest

import hashkv


def test_handles_are_instances_of_the_mapping_abcs(db):
    assert isinstance(db, MutableMapping)
    assert isinstance(db.transaction(), MutableMapping)
    assert isinstance(db.snapshot(), Mapping)
    assert not isinstance(db.snapshot(), MutableMapping)
    assert type(db.namespace("users")) is type(db)


def test_views_equality_and_patterns(db):
    assert not db
    db.update({b"a": b"1"}, b="2")
    assert db == {b"a": b"1", b"b": b"2"} == {**db}
    assert db.keys() & {b"a", b"z"} == {b"a"}
    assert (b"a", b"1") in db.items()
    assert b"2" in db.values()
    assert b"3" not in db.values()
    match db:
        case {b"a": found}:
            assert found == b"1"
        case _:
            pytest.fail("a store should match a mapping pattern")


def test_empty_keys_and_values_are_allowed(db):
    db[""] = ""
    assert db.get("", "absent") == db.setdefault("", "other") == db.get_pinned("") == b""
    assert db.pop("") == b""


@pytest.mark.parametrize(
    "method", ["__getitem__", "__delitem__", "pop", "open_value", "ttl", "metadata"]
)
def test_a_missing_key_is_a_key_error(db, method):
    with pytest.raises(KeyError) as caught:
        getattr(db, method)("nothing")
    assert caught.value.args == ("nothing",)


@pytest.mark.parametrize(
    "buffer",
    [
        bytearray(b"abc"),
        memoryview(b"abcdef")[1:4],
        memoryview(b"abcdef")[::2],
        array.array("i", [1, 2]),
        numpy.arange(6.0).reshape(2, 3),
        numpy.asfortranarray(numpy.arange(6).reshape(2, 3)),
        (ctypes.c_int16 * 3)(1, 2, 3),
        numpy.ones(2, complex),
        numpy.ones(2, [("Oz&P", "c8"), ("X", "S3")]),
        type("Either", (ctypes.Union,), {"_fields_": [("Pz", ctypes.c_int)]})(7),
        mmap.mmap(-1, 10),
        type("Subclass", (bytes,), {})(b"abc"),
    ],
    ids=lambda buffer: type(buffer).__name__,
)
def test_any_buffer_is_a_key_or_value(db, buffer):
    db[buffer] = buffer
    assert dict(db) == {bytes(buffer): bytes(buffer)}
    assert db.get_many([buffer]) == [bytes(buffer)]


def structure(base, *fields, **attributes):
    return type("Record", (base,), {**attributes, "_fields_": list(fields)})


NUMBER, STRING = ("number", ctypes.c_int), ("string", ctypes.c_char_p)


@pytest.mark.parametrize(
    "buffer",
    [
        numpy.array(["text"], object),
        numpy.zeros(1, [("id", "i4"), ("inner", [("names", "O", 2)])]),
        memoryview(numpy.array(["text"], object)),
        memoryview(bytes(8)).cast("P"),
        (ctypes.py_object * 1)("text"),
        ctypes.c_char_p(b"text"),
        ctypes.c_wchar_p("text"),
        ctypes.c_void_p(1),
        ctypes.pointer(ctypes.c_int()),
        ctypes.CFUNCTYPE(None)(print),
        structure(ctypes.Structure, ("text", ctypes.c_wchar_p), ("d", ctypes.c_double))(),
        structure(ctypes.Structure, NUMBER, STRING, _pack_=1, _layout_="ms")(),
        structure(structure(ctypes.Structure, STRING), NUMBER)(),
        (structure(ctypes.Union, NUMBER, STRING) * 2)(),
    ],
    ids=lambda buffer: memoryview(buffer).format,
)
def test_a_buffer_of_pointers_is_refused(db, buffer):
    for call in (
        lambda: db.put("key", buffer),
        lambda: db.put(buffer, "value"),
        lambda: db.put_many({"key": buffer}),
        lambda: db.create_value("key").write(buffer),
    ):
        with pytest.raises(TypeError, match="addresses, not data"):
            call()
    assert not db


def test_text_is_utf8(db):
    db["größe"] = "大"
    assert db["größe".encode()] == "大".encode()
    with pytest.raises(UnicodeEncodeError):
        db["\ud800"] = ""


@pytest.mark.parametrize("wrong", [1, None, 1.5, [1], ("a",), numpy.array([None])], ids=repr)
def test_a_wrong_type_is_a_type_error(db, wrong):
    for call in (
        lambda: db.put(wrong, "value"),
        lambda: db.put("key", wrong),
        lambda: db.get(wrong),
        lambda: db[wrong],
        lambda: wrong in db,
        lambda: db.get_many([wrong]),
        lambda: db.put_many([("good", "value"), ("key", wrong)]),
    ):
        with pytest.raises(TypeError, match=r"bytes-like|array of objects"):
            call()
    assert len(db) == 0


def test_get_many_accepts_any_iterable_but_refuses_a_single_key(db):
    db.put_many((str(number), "x") for number in range(3))
    assert db.get_many(str(number) for number in (2, 3)) == [b"x", None]
    with pytest.raises(TypeError, match="iterable of keys"):
        db.get_many("012")


@pytest.mark.parametrize("count", [0, 255, 256, 257, 1000])
def test_get_many_keeps_the_order_of_any_number_of_keys(db, count):
    keys = [b"%d" % number for number in range(count)]
    db.put_many(zip(keys, keys, strict=True))
    assert db.get_many(keys) == keys


def test_errors_for_oversized_keys_and_values_give_the_limit_or_a_remedy(db):
    db[b"k" * 65_535] = "fits"
    with pytest.raises(hashkv.TooLargeError, match=r"65,?535"):
        db[b"k" * 65_536] = "does not"
    with pytest.raises(hashkv.TooLargeError, match="create_value"):
        db["key"] = numpy.broadcast_to(numpy.uint8(0), 1 << 40)


def test_writes_during_iteration_do_not_affect_the_iterator(db):
    db.put_many((str(number), "old") for number in range(1000))
    seen = []
    for key, value in db.items():
        db.clear()
        db[key + b"!"] = "new"
        seen.append(value)
    assert seen == [b"old"] * 1000


def test_a_finished_iterator_holds_no_snapshot(db):
    db["key"] = "value"
    keys = iter(db)
    assert db.stats().snapshots == 1
    assert list(keys) == [b"key"]
    assert db.stats().snapshots == 0


def test_counters(db):
    assert [db.increment("n"), db.increment("n", -5), db["n"]] == [1, -4, b"-4"]
    db["word"] = "seven"
    with pytest.raises(hashkv.NotANumberError):
        db.increment("word")
    with pytest.raises(TypeError):
        db.increment("n", 1.5)


def test_records(db):
    first, second = db.insert_record("one"), db.insert_record("two")
    assert db.update_record(first, "uno")
    assert db.get_record(first) == db[hashkv.record_key(first)] == b"uno"
    assert [db.delete_record(second), db.delete_record(second)] == [True, False]
    assert not db.update_record(second, "dos")
    assert db.get_record(second) is None


@pytest.mark.parametrize("ttl", [1000, 1000.0, timedelta(seconds=1000)])
def test_every_way_of_writing_takes_a_ttl(db, ttl):
    start = time.time()
    db.put("put", "1", ttl=ttl)
    db.put_many({"put_many": "1"}, ttl=ttl)
    db.put_if_absent("put_if_absent", "1", ttl=ttl)
    db.compare_and_swap("compare_and_swap", None, "1", ttl=ttl)
    db.increment("increment", ttl=ttl)
    db["set_ttl"] = "1"
    db.set_ttl("set_ttl", ttl)
    db.insert_record("1", ttl=ttl)
    db.update_record(db.insert_record("1"), "1", ttl=ttl)
    db.create_value("create_value", ttl=ttl).close()
    db.typed(hashkv.JSON).put("typed", 1, ttl=ttl)
    db.transact(lambda txn: txn.put_many({"transaction": "1"}, ttl=ttl))
    assert len(db) == 11
    for key in db:
        assert start + 999 < db.metadata(key).expires_at < time.time() + 1001
        assert 0 < db.ttl(key) < 1001


def test_a_key_expires(db):
    db.put("brief", "1", ttl=0.01)
    db["lasting"] = "2"
    time.sleep(0.05)
    assert dict(db.items()) == {b"lasting": b"2"}
    assert db.ttl("lasting") is None


@pytest.mark.parametrize("ttl", [0, -1, float("nan"), float("inf"), timedelta(days=-1)])
def test_an_invalid_ttl_is_refused(db, ttl):
    with pytest.raises(hashkv.InvalidArgumentError, match=r"(?i)ttl"):
        db.put("key", "value", ttl=ttl)
    assert "key" not in db


def test_a_ttl_of_the_wrong_type_is_refused(db):
    with pytest.raises(TypeError, match="seconds or a timedelta, not str"):
        db.put("key", "value", ttl="60")
