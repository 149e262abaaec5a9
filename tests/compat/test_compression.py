"""The release refuses a compressed store by name, and leaves it as it is."""

import re

import pytest
from binding import StoreError
from workloads import sample

ON = "compression=zstd"
BY_NAME = re.compile("format version 2|uses compression")

pytestmark = pytest.mark.parametrize("versions", ["released-current"], indirect=True)


def data(path):
    return {file.name: file.read_bytes() for file in path.iterdir() if file.name != "hashkv.lock"}


@pytest.mark.parametrize("how", ["close", "kill"])
def test_a_compressed_store_is_refused_until_it_is_converted_back(one, other, path, both_find, how):
    expected = sample(b"compressed", 3_000)
    db = other.open("exclusive", ON)
    db.put_each(expected)
    db.do("close") if how == "close" else db.peer.kill()

    before, released = data(path), one.start()
    for options in "", "shared=true", "read_only=true":
        with pytest.raises(StoreError, match=BY_NAME) as refusal:
            released.open(path, options)
        assert refusal.value.args[0] == "HASHKV_UNSUPPORTED_FORMAT"
    with pytest.raises(StoreError, match=BY_NAME):
        released.damage(path)
    with pytest.raises(StoreError, match=BY_NAME):
        released.repair(path, path.with_name("repaired"))
    assert data(path) == before

    db = other.open("exclusive")
    db.do("compact")
    db.do("close")
    both_find(expected)


@pytest.mark.parametrize("writes", [0, 3_000])
@pytest.mark.parametrize("role", ["shared", "reader"])
def test_the_release_has_the_store_open_as_compression_begins(one, other, path, role, writes):
    expected = sample(b"plain")
    first = one.open("shared")
    first.put_each(expected)
    first.do("close")
    released = one.open(role)
    if role == "shared":
        released.put(b"key 1", expected[b"key 1"])

    db = other.open("shared", ON)
    expected |= sample(b"compressed", writes)
    db.put_each(sample(b"compressed", writes))
    db.do("close")

    before = data(path)
    calls = [lambda: released.get(b"key 1"), released.contents]
    if role == "shared":
        calls += [lambda: released.put(b"key", b"value"), lambda: released.do("compact")]
    for call in calls:
        with pytest.raises(StoreError, match=BY_NAME):
            call()
    released.do("close")
    assert data(path) == before
    other.check(expected)
