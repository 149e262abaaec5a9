"""Codecs."""

import json
import os
import pickle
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


def test_a_codec_error_leaves_the_store_unchanged(db):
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
    marker = tmp_path / "unpickled"

    class CreatesMarkerWhenUnpickled:
        def __reduce__(self):
            return os.mkdir, (str(marker),)

    @hashkv.memoize(db)
    def cached():
        return 1

    cached()
    [key] = db
    db[key] = stored = pickle.dumps(CreatesMarkerWhenUnpickled())
    assert db[key] == db.get_pinned(key) == dict(db.items())[key] == stored
    with pytest.raises(UnicodeDecodeError):
        db.typed(hashkv.JSON).popitem()
    with pytest.warns(RuntimeWarning, match="UnicodeDecodeError"):
        assert cached() == 1
    assert not marker.exists()
    db[key] = stored
    db.typed(hashkv.PICKLE)[key]
    assert marker.exists()
