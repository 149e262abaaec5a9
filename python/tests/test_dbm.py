"""`hashkv.dbm`, used directly and through `shelve`."""

import dbm
import shelve
from pathlib import Path

import pytest

import hashkv


@pytest.mark.parametrize("flag", ["r", "w"])
def test_flags_r_and_w_do_not_create_a_store(path, flag):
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


def assert_flag_n_gives_an_empty_store(path):
    with hashkv.dbm.open(path, "n") as db:
        assert db.keys() == []
        db["new"] = "value"
    with hashkv.open(path) as db:
        assert (db, db.namespaces()) == ({b"new": b"value"}, [])
    assert hashkv.verify(path).is_sound


@pytest.mark.parametrize("linked", [False, True])
def test_flag_n_replaces_an_empty_file(path, linked):
    file = path.with_name("file") if linked else path
    file.touch(0o600)
    if linked:
        path.symlink_to(file)
    hashkv.dbm.open(path, "n").close()
    assert {each.stat().st_mode & 0o777 for each in file.iterdir()} == {0o600}
    assert_flag_n_gives_an_empty_store(path)


def flip_a_byte(file):
    contents = bytearray(file.read_bytes())
    if contents:
        contents[min(200, len(contents) - 1)] ^= 1
    file.write_bytes(contents)


@pytest.mark.parametrize("pattern", ["*", "*.log", "*.blob", "*.manifest", "*.synced", "*.lock"])
@pytest.mark.parametrize(
    "damage",
    [Path.unlink, flip_a_byte, lambda file: file.write_bytes(b"rubbish" * 100)],
    ids=["missing", "flipped", "overwritten"],
)
def test_flag_n_replaces_a_damaged_store_and_keeps_other_files(path, pattern, damage):
    with hashkv.open(path, segment_size="16KiB", blob_threshold="4KiB") as db:
        db.update((str(number), bytes(500)) for number in range(100))
        db.namespace("other")["large"] = bytes(10_000)
    for file in list(path.glob(pattern)):
        damage(file)
    others = [path / name for name in ("notes.txt", "server.log", "hashkv.conf", "draft.tmp")]
    if any(path.iterdir()):
        for file in others:
            file.write_text("mine")
        assert_flag_n_gives_an_empty_store(path)
        assert [file.read_text() for file in others] == ["mine"] * 4
    assert_flag_n_gives_an_empty_store(path)


def test_flag_n_refuses_a_path_that_is_not_a_store_or_is_in_use(db, path, tmp_path):
    db["key"] = "value"
    file = tmp_path / "notes.txt"
    file.write_text("mine")
    for place in file, file / "under", tmp_path, path:
        with pytest.raises(hashkv.dbm.error):
            hashkv.dbm.open(place, "n")
    assert (file.read_text(), db["key"]) == ("mine", b"value")


def test_the_standard_dbm_methods_work(path):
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
