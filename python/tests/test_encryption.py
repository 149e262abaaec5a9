"""Keys and passphrases, at every entry point that opens or creates a store."""

import asyncio
import multiprocessing
import pickle
import shelve
import sys
from pathlib import Path

import pytest

import hashkv
import hashkv.aio
import hashkv.django
from hashkv.django import HashKVCache

KEY = b"the-right-key-has-32-bytes-in-it"
OTHER_KEY = b"the-wrong-key-has-32-bytes-in-it"
PASSPHRASE = "the right s\u00e9ntence"


@pytest.fixture
def key_file(tmp_path):
    file = tmp_path / " My Key, shared=TRUE "
    file.write_text(KEY.hex())
    return file


@pytest.fixture
def encrypted(path):
    """The path of a closed store that is encrypted with KEY."""
    with hashkv.open(path, key=KEY) as db:
        db["ann"] = "3 apples"
    return path


@pytest.fixture(autouse=True)
def close_django_stores():
    yield
    while hashkv.django._stores:
        hashkv.django._stores.popitem()[1].close()


def files(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir()}


def contents(path, **secret):
    with hashkv.open(path, read_only=True, **secret) as db:
        return dict(db.items())


@pytest.mark.parametrize("kind", ["key", "passphrase", "key_file"])
def test_each_kind_of_secret_encrypts_and_is_never_shown(path, key_file, kind):
    secret = {kind: {"key": KEY, "passphrase": PASSPHRASE, "key_file": key_file}[kind]}
    with hashkv.open(path, **secret) as db:
        db.namespace("patients")["ann smith"] = "allergic to figs"
        assert db.encrypted
        assert db.namespace("patients").encrypted
        shown = f"{db!r} {db.options}"
    assert not any(text in shown for text in (KEY.decode(), KEY.hex(), PASSPHRASE))
    stored = b"".join(files(path).values())
    assert not any(text in stored for text in (b"patients", b"ann smith", b"allergic", KEY))
    with hashkv.open(path, **secret) as db:
        assert db.namespace("patients")["ann smith"] == b"allergic to figs"


@pytest.mark.parametrize("secret", [{}, {"key": OTHER_KEY}, {"passphrase": PASSPHRASE}])
def test_a_wrong_or_missing_key_changes_nothing(encrypted, secret):
    before = files(encrypted)
    with pytest.raises(hashkv.WrongKeyError):
        hashkv.open(encrypted, **secret)
    with pytest.raises(hashkv.WrongKeyError):
        HashKVCache(encrypted, {"OPTIONS": secret}).get("ann")
    for flag in "rwcn":
        with pytest.raises(hashkv.dbm.error) as raised:
            hashkv.dbm.open(encrypted, flag, **secret)
        assert isinstance(raised.value.__cause__, hashkv.WrongKeyError)
    assert files(encrypted) == before
    with hashkv.open(encrypted, key=KEY, shared=True), pytest.raises(hashkv.WrongKeyError):
        hashkv.open(encrypted, shared=True, **secret)


def test_a_key_for_a_plain_store_is_refused(db, path):
    db["ann"] = "3 apples"
    assert not db.encrypted
    db.close()
    with pytest.raises(hashkv.WrongKeyError, match="not encrypted"):
        hashkv.open(path, key=KEY)
    with pytest.raises(hashkv.dbm.error, match="not encrypted"):
        hashkv.dbm.open(path, "n", key=KEY)
    assert contents(path) == {b"ann": b"3 apples"}


@pytest.mark.parametrize(
    ("secret", "error"),
    [
        ({"key": "hush" * 8}, TypeError),
        ({"key": 32}, TypeError),
        ({"key": b"hush"}, hashkv.InvalidOptionError),
        ({"key": b""}, hashkv.InvalidOptionError),
        ({"passphrase": b"hush"}, TypeError),
        ({"passphrase": ""}, hashkv.InvalidOptionError),
        ({"passphrase": "hush\ud800"}, hashkv.InvalidOptionError),
        ({"key_file": b"hush" * 8}, TypeError),
        ({"key_file": KEY.hex()}, hashkv.InvalidOptionError),
        ({"key_file": "off"}, hashkv.InvalidOptionError),
        ({"key_file": ""}, hashkv.InvalidOptionError),
        ({"key": KEY, "passphrase": "hush"}, hashkv.InvalidOptionError),
    ],
)
def test_a_bad_secret_creates_no_store_and_is_not_repeated(path, secret, error):
    for attempt in (
        lambda: hashkv.open(path, **secret),
        lambda: hashkv.configure(path, ordered=True, **secret),
        lambda: HashKVCache(path, {"OPTIONS": secret}).get("ann"),
    ):
        with pytest.raises(error) as raised:
            attempt()
        shown = repr([raised.value, raised.value.__cause__, raised.value.__context__])
        assert "hush" not in shown
        assert KEY.hex() not in shown
        assert list(path.glob("*")) == []


def test_an_open_store_does_not_hold_the_key(path):
    key = bytearray(KEY)
    references = sys.getrefcount(key)
    with hashkv.open(path, key=key) as db:
        assert sys.getrefcount(key) == references
        key.clear()
        db["ann"] = "3 apples"
    assert contents(path, key=memoryview(KEY)) == {b"ann": b"3 apples"}


def test_a_pickle_holds_the_absolute_path_of_the_key_file(path, key_file, monkeypatch):
    monkeypatch.chdir(key_file.parent)
    with hashkv.open(path, key_file=key_file.name, shared=True) as db:
        monkeypatch.chdir(path)
        assert Path(db.options["key_file"]) == key_file
        hashkv.open(path, **db.options).close()
        assert KEY not in pickle.dumps(db)
        assert KEY.hex().encode() not in pickle.dumps(db)
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            pool.apply(db.namespace("carts").put, ("ann", "3 apples"))
        assert db.namespace("carts")["ann"] == b"3 apples"


@pytest.mark.parametrize("secret", [{"key": KEY}, {"passphrase": PASSPHRASE}])
def test_a_secret_in_memory_is_not_pickled(path, secret):
    with hashkv.open(path, **secret) as db:
        cache = HashKVCache(path, {"OPTIONS": secret})
        for holder in db, db.namespace("carts"), db.typed(hashkv.JSON), cache:
            with pytest.raises(TypeError, match="key_file"):
                pickle.dumps(holder)


def test_a_forked_child_needs_no_key(run_script, key_file):
    output = run_script(f"""
        import os, warnings
        warnings.simplefilter("ignore", DeprecationWarning)
        secrets = {{"key": {KEY!r}, "passphrase": "hush", "key_file": {str(key_file)!r}}}
        stores = [hashkv.open(path + k, shared=True, **{{k: v}}) for k, v in secrets.items()]
        os.remove(secrets["key_file"])
        for db in stores:
            db["count"] = "1"
        if os.fork() == 0:
            for db in stores:
                db.increment("count")
            os._exit(0)
        os.wait()
        print([db["count"] for db in stores])
    """)
    assert output == "[b'2', b'2', b'2']"


def test_rekey_works_beside_an_open_handle(encrypted, key_file):
    with hashkv.open(encrypted, key=KEY) as db:
        hashkv.rekey(encrypted, key_file=key_file, new_passphrase=PASSPHRASE)
        db["bob"] = "1 pear"
    for old in {}, {"key": KEY}:
        with pytest.raises(hashkv.WrongKeyError):
            hashkv.rekey(encrypted, new_key=OTHER_KEY, **old)
    with pytest.raises(hashkv.InvalidArgumentError, match="new_key"):
        hashkv.rekey(encrypted, passphrase=PASSPHRASE)
    hashkv.rekey(encrypted, passphrase=PASSPHRASE, new_key=OTHER_KEY)
    assert len(contents(encrypted, key=OTHER_KEY)) == 2


def test_reencrypt_makes_a_plain_copy_only_on_request(encrypted, tmp_path, key_file):
    plain, again = tmp_path / "plain", tmp_path / "again"
    with pytest.raises(hashkv.InvalidArgumentError, match="takes no new key"):
        hashkv.reencrypt(encrypted, plain, key=KEY, new_key=OTHER_KEY, decrypt=True)
    with pytest.raises(hashkv.InvalidArgumentError, match="no key was given"):
        hashkv.reencrypt(encrypted, plain)
    assert hashkv.reencrypt(encrypted, tmp_path / "same key", key=KEY) == 1
    assert contents(tmp_path / "same key", key=KEY) == {b"ann": b"3 apples"}
    with pytest.raises(hashkv.WrongKeyError):
        hashkv.reencrypt(encrypted, plain, decrypt=True)
    assert hashkv.reencrypt(encrypted, plain, key=KEY, decrypt=True) == 1
    assert hashkv.reencrypt(plain, again, new_key_file=key_file) == 1
    assert contents(plain) == contents(again, key=KEY) == {b"ann": b"3 apples"}


def test_verify_may_have_the_key_and_repair_needs_it(encrypted, tmp_path):
    assert hashkv.verify(encrypted).is_sound
    assert hashkv.verify(encrypted, key=KEY).is_sound
    with pytest.raises(hashkv.WrongKeyError):
        hashkv.verify(encrypted, key=OTHER_KEY)
    with pytest.raises(hashkv.WrongKeyError):
        hashkv.repair(encrypted, tmp_path / "repaired")
    hashkv.repair(encrypted, tmp_path / "repaired", key=KEY)
    assert contents(tmp_path / "repaired", key=KEY) == {b"ann": b"3 apples"}


def test_configure_creates_with_the_key_and_then_needs_none(path, key_file):
    assert hashkv.configure(path, key_file=key_file, ordered=True) == {"ordered": "true"}
    assert contents(path, key=KEY) == {}
    for secret in {}, {"key": KEY}, {"key_file": key_file}:
        assert hashkv.configure(path, **secret) == {"ordered": "true"}
    for options in {}, {"ordered": False}:
        with pytest.raises(hashkv.WrongKeyError):
            hashkv.configure(path, key=OTHER_KEY, **options)
    assert hashkv.configure(path, ordered=False) == {}


def test_reading_the_saved_options_without_the_key_saves_none(encrypted):
    before = files(encrypted)
    assert hashkv.configure(encrypted) == {}
    assert files(encrypted) == before


def test_asyncio_passes_the_key_on(path, key_file):
    async def main():
        await hashkv.aio.configure(path, key=KEY, ordered=True)
        async with await hashkv.aio.open(path, key_file=key_file) as db:
            await db.put("ann", "3 apples")

    asyncio.run(main())
    assert contents(path, key=KEY) == {b"ann": b"3 apples"}


def test_memoize_accepts_a_function_that_captures_an_encrypted_store(encrypted):
    with hashkv.open(encrypted, key=KEY) as db:

        @hashkv.memoize(db.namespace("cache"))
        def cart(name):
            return db[name].decode()

        assert [cart("ann"), cart("ann")] == ["3 apples"] * 2
        assert cart.cache_info().hits == 1


@pytest.mark.parametrize("before", ["nothing", "empty file", "store"])
def test_the_flag_n_gives_an_empty_encrypted_store(path, before):
    if before == "empty file":
        path.touch()
    elif before == "store":
        with hashkv.dbm.open(path, "c", key=KEY) as database:
            database["old"] = "value"
    with shelve.Shelf(hashkv.dbm.open(path, "n", key=KEY)) as shelf:
        shelf["window"] = (800, 600)
    assert list(contents(path, key=KEY)) == [b"window"]


@pytest.mark.parametrize("file", ["hashkv.manifest", "hashkv.options"])
def test_the_flag_n_replaces_a_damaged_store_only_with_its_key(encrypted, file):
    hashkv.configure(encrypted, ordered=True)
    damaged = bytearray((encrypted / file).read_bytes())
    damaged[30] ^= 1
    (encrypted / file).write_bytes(damaged)
    before = files(encrypted)
    for secret in {}, {"key": OTHER_KEY}:
        with pytest.raises(hashkv.dbm.error) as raised:
            hashkv.dbm.open(encrypted, "n", **secret)
        assert isinstance(raised.value.__cause__, hashkv.WrongKeyError)
    assert files(encrypted) == before
    hashkv.dbm.open(encrypted, "n", key=KEY).close()
    assert contents(encrypted, key=KEY) == {}


@pytest.mark.parametrize("kind", ["key", "passphrase", "key_file"])
def test_django_shares_an_open_store_only_with_the_same_secret(path, key_file, kind, caplog):
    other_file = key_file.with_name("other")
    other_file.write_bytes(OTHER_KEY)
    right, wrong = {
        "key": (KEY, OTHER_KEY),
        "passphrase": (PASSPHRASE, "hush"),
        "key_file": (key_file, other_file),
    }[kind]
    settings = {"OPTIONS": {kind: right}}
    cache = HashKVCache(path, settings)
    cache.set("ann", "3 apples")
    assert cache.store.encrypted
    assert HashKVCache(path, settings).store is cache.store
    for options in {}, {kind: wrong}:
        with pytest.raises(hashkv.WrongKeyError):
            HashKVCache(path, {"OPTIONS": options}).get("ann")
    assert cache.get("ann") == "3 apples"
    assert repr(right) not in repr([vars(cache), hashkv.django._stores])
    assert caplog.text == ""
