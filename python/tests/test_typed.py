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


@pytest.mark.parametrize(
    ("keys", "a", "b"), [(None, b"a", b"b"), (hashkv.TEXT, "a", "ü"), (hashkv.TUPLE, (9,), (10,))]
)
def test_keys_pass_through_their_codec(db, keys, a, b):
    view = db.typed(hashkv.JSON, keys=keys)
    assert (view.put_if_absent(a, 1), view.put_if_absent(a, 2)) == (True, False)
    assert (view.set_ttl(a, 1000), view.set_ttl(b, 1000)) == (True, False)
    for use in view.__getitem__, view.__delitem__, view.pop:
        with pytest.raises(KeyError) as missing:
            use(b)
        assert missing.value.args == (b,)
    assert view.setdefault(b, 2) == view[b] == view.get(b) == 2
    assert view == pickle.loads(pickle.dumps(view)) == {a: 1, b: 2}
    assert db.snapshot().typed(hashkv.JSON, keys=keys).get_many([b, a]) == [2, 1]
    assert (list(view.scan_keys(sorted=True)), set(view)) == ([a, b], {a, b})
    assert list(view.scan(reverse=True, limit=1)) == [(b, 2)]
    assert (view.count(), view.count(a), view.delete_range(start=b)) == (2, 1, 1)
    assert (a in view, view.popitem(), a in view) == (True, (a, 1), False)


def test_a_tuple_prefix_matches_whole_elements(db):
    view = db.typed(hashkv.JSON, keys=hashkv.TUPLE)
    anns = [("ann",), ("ann", None), ("ann", -1), ("ann", 7), ("ann", 10)]
    others = [("an",), ("ann\0", 1), ("anna", 1)]
    view.put_many(dict.fromkeys(anns + others))
    assert list(view.scan_keys(("ann",))) == anns
    assert list(view.scan_keys(("ann",), start=("a",), end=("z",))) == anns
    assert list(view.scan_keys(("ann",), start=("ann", 0), end=("ann", 10))) == [("ann", 7)]
    assert view.count(()) == 8
    assert view.count(("ann",)) == view.delete_range(("ann",)) == 5
    assert sorted(view) == others
    with pytest.raises(TypeError, match="expected a tuple"):
        view.delete_range("ann")


def test_popitem_keeps_an_item_whose_key_cannot_be_decoded(db):
    db["plain"] = "1"
    with pytest.raises(ValueError, match="not a packed tuple"):
        db.typed(hashkv.JSON, keys=hashkv.TUPLE).popitem()
    assert "plain" in db


def test_a_view_begins_transactions_with_its_codecs(db):
    view = db.typed(hashkv.JSON, keys=hashkv.TUPLE)
    with view.transaction() as txn:
        txn["n", 1] = 1
        assert not view
        with pytest.raises(TypeError, match="do not nest"):
            txn.transaction()
    assert txn.finished

    def add_one(txn):
        txn["n", 1] += 1
        view["n", 1] = 10
        if txn["n", 1] == 11:
            raise LookupError

    with pytest.raises(LookupError):
        view.transact(add_one)
    assert view.transact(lambda txn: txn.pop(("n", 1))) == 10
    assert not view
