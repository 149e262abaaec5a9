"""`hashkv.dbm`, alone and under a shelf."""

import dbm
import shelve

import pytest

import hashkv


@pytest.mark.parametrize("flag", ["r", "w"])
def test_r_and_w_create_nothing(path, flag):
    with pytest.raises(hashkv.dbm.error) as caught:
        hashkv.dbm.open(path, flag)
    assert isinstance(caught.value, dbm.error)
    assert not path.exists()


def test_flags(path):
    for flag in "ccw":
        with hashkv.dbm.open(path, flag) as db:
            db[flag] = db.get(flag, b"") + b"!"
    with hashkv.dbm.open(path) as db:
        assert db == {b"c": b"!!", b"w": b"!"}
        with pytest.raises(hashkv.dbm.error):
            db["r"] = "!"
        with pytest.raises(hashkv.dbm.error):
            del db["c"]
    with hashkv.dbm.open(path, "n") as db:
        assert db.keys() == []
    with pytest.raises(ValueError, match="flag"):
        hashkv.dbm.open(path, "x")


def test_the_usual_calls(path):
    with hashkv.dbm.open(path, "n", 0o600) as db:
        assert db.setdefault("key", "value") == db.setdefault(b"key", "other") == b"value"
        assert db.keys() == [b"key"]
        with pytest.raises(KeyError):
            del db["absent"]
        with pytest.raises(TypeError):
            db["key"] = 1
        db.sync()
        db.reorganize()
    assert {file.stat().st_mode & 0o777 for file in path.iterdir()} == {0o600}
    db.close()
    with pytest.raises(hashkv.dbm.error, match="closed"):
        db["key"]


def test_a_shelf_writes_back_and_reopens_read_only(path):
    with shelve.Shelf(hashkv.dbm.open(path, "c"), writeback=True) as shelf:
        shelf.setdefault("list", []).append(1)
    with shelve.Shelf(hashkv.dbm.open(path)) as shelf:
        assert shelf == {"list": [1]}
