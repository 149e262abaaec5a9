"""Options that a store has saved."""

import pickle

import pytest

import hashkv

SAVED = {"ordered": "true", "max_size": "8MiB", "compression": "zstd"}


def test_an_open_uses_the_saved_options_unless_it_names_others(path):
    with hashkv.open(path, **SAVED) as db:
        db.save_options()
    with hashkv.open(path) as db:
        assert db.options.items() >= SAVED.items()
    with hashkv.open(path, ordered=False, max_size=None, compression=None) as db:
        assert [db.options[name] for name in SAVED] == ["false", "off", "off"]
    with pytest.raises(hashkv.InvalidOptionError, match="saved max_size=8MiB"):
        hashkv.open(path, max_size="4MiB")
    assert hashkv.configure(path) == SAVED


def test_configure_changes_only_what_it_names(path):
    assert hashkv.configure(path, **SAVED) == SAVED
    with hashkv.open(path):
        saved = hashkv.configure(path, max_size="4MiB", compression=None)
    assert saved == {"ordered": "true", "max_size": "4MiB"}
    for bad in {"read_only": True}, {"max_size": 1}, {"colour": "red"}:
        with pytest.raises(hashkv.InvalidOptionError):
            hashkv.configure(path, **bad)
    assert hashkv.configure(path) == saved


def test_configure_without_options_changes_nothing(path):
    with pytest.raises(hashkv.NoStoreError):
        hashkv.configure(path)
    hashkv.open(path).close()
    assert hashkv.configure(path) == {}
    hashkv.open(path, max_size="4MiB").close()


@pytest.mark.parametrize(
    ("saved", "limit"), [("off", "off"), ("8MiB", "8MiB"), ("4MiB", "4MiB"), ("2MiB", "4MiB")]
)
def test_a_pickle_opens_after_the_saved_limit_has_changed(path, saved, limit):
    with hashkv.open(path, shared=True, max_size="4MiB") as db:
        hashkv.configure(path, max_size=saved)
        with pickle.loads(pickle.dumps(db)) as copy:
            copy["key"] = "value"
            assert copy.options["max_size"] == limit
        assert db["key"] == b"value"


def test_a_pickle_keeps_an_override(path):
    hashkv.configure(path, shared=True, **SAVED)
    with hashkv.open(path, max_size=None) as db, pickle.loads(pickle.dumps(db)) as copy:
        assert copy.options == db.options | {"create": "false"}


def test_dbm_uses_the_saved_options(path):
    hashkv.configure(path, shared=True)
    with hashkv.open(path) as db, hashkv.dbm.open(path, "w") as database:
        database["key"] = "value"
        assert db["key"] == b"value"
