"""Codecs and memoize."""

import asyncio
import dataclasses
import json
import os
import pickle
import time
from datetime import date

import pytest

import hashkv


@pytest.mark.parametrize(
    ("codec", "value", "stored"),
    [
        (hashkv.TEXT, "007 ü", "007 ü".encode()),
        (hashkv.JSON, {"ü": [1, None, "\ud800"]}, '{"ü":[1,null,"\\ud800"]}'.encode()),
        (hashkv.JSON, None, b"null"),
        (hashkv.PICKLE, {date.min}, pickle.dumps({date.min})),
        (hashkv.Codec(str, int), 7, b"7"),
    ],
)
def test_a_typed_view_is_a_mapping(db, codec, value, stored):
    view = db.typed(codec)
    view["a"] = value
    view.put_many({"b": value})
    assert view.setdefault("c", value) == view.get("a", "absent") == value
    assert db == dict.fromkeys([b"a", b"b", b"c"], stored)
    assert view == dict.fromkeys(db, value)
    assert view.get_many(["a", "z"]) == [value, None]
    assert list(view.scan(start="c")) == [(b"c", value)]
    assert list(view.values()) == [value] * 3
    del view["a"]
    assert (view.pop("b"), view.pop("b", 0), view.popitem()) == (value, 0, (b"c", value))
    assert not view


def test_what_a_codec_refuses_changes_nothing(db):
    db["key"] = "not JSON"
    with pytest.raises(json.JSONDecodeError):
        db.typed(hashkv.JSON).pop("key")
    with pytest.raises(TypeError):
        db.typed(hashkv.TEXT).put_many({"good": "text", "key": 7})
    with pytest.raises(TypeError, match=r"hashkv\.Codec"):
        db.typed("json")
    assert db == {b"key": b"not JSON"}


def test_a_typed_transaction(db):
    with db.transaction() as txn:
        txn.typed(hashkv.JSON)["list"] = [1]
        assert not db
    assert db["list"] == b"[1]"


def test_nothing_is_unpickled_unless_asked_for(db, tmp_path):
    witness = tmp_path / "unpickled"

    class Telltale:
        def __reduce__(self):
            return os.mkdir, (str(witness),)

    @hashkv.memoize(db)
    def cached():
        return 1

    cached()
    [key] = db
    db[key] = stored = pickle.dumps(Telltale())
    assert db[key] == db.get_pinned(key) == dict(db.items())[key] == stored
    for read in cached, db.typed(hashkv.JSON).popitem:
        with pytest.raises(UnicodeDecodeError):
            read()
    assert not witness.exists()
    db.typed(hashkv.PICKLE)[key]
    assert witness.exists()


def test_memoize_tells_calls_apart_by_meaning(db):
    @dataclasses.dataclass
    class Point:
        x: int

    calls = []

    @hashkv.memoize(db)
    def count(first, second=2):
        """Counts its calls."""
        calls.append(first)
        return len(calls)

    assert count(1) == count(1, 2) == count(second=2, first=1) == 1
    assert count({"a": 1, "b": 2}) == count({"b": 2, "a": 1}) == 2
    different = [1.0, True, "1", b"1", [1], (1,), {1}, None, Point(1), Point(2), ["1,1"], [1, 1]]
    assert [count(value) for value in different * 2] == [*range(3, 15)] * 2
    assert count.__doc__ == "Counts its calls."
    with pytest.raises(TypeError, match="type object; give a key="):
        count(object())


def test_memoize_returns_the_same_on_a_miss_and_a_hit(db):
    pair = hashkv.memoize(db, name="pair")(lambda: (1, 2))
    assert pair() == pair() == [1, 2]
    with pytest.raises(TypeError, match="name="):
        hashkv.memoize(db)(lambda: 1)


def test_memoize_forgets_after_the_ttl(db):
    numbers = iter(range(10))
    brief = hashkv.memoize(db, ttl=0.01, name="brief")(lambda: next(numbers))
    assert brief() == 0
    time.sleep(0.05)
    assert brief() == 1


def test_memoize_with_a_key_function_and_a_coroutine(db):
    @hashkv.memoize(db, key=lambda connection, user: user, codec=hashkv.PICKLE)
    async def fetch(connection, user):
        return {user, next(connection)}

    connection = iter(range(10))
    users = ["ann", "ann", "bob"]
    results = [asyncio.run(fetch(connection, user)) for user in users]
    assert results == [{"ann", 0}, {"ann", 0}, {"bob", 1}]


def test_memoize_outlives_the_process(run_script):
    script = """
        @hashkv.memoize(hashkv.open(path))
        def size(words):
            print("computed")
            return len(words)
        print(size(set("abcdefgh")))
    """
    assert [run_script(script), run_script(script)] == ["computed\n8", "8"]
