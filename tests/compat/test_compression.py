"""A release of format 1 refuses a compressed store with a clear error. Later ones can use it."""

import os
import re

import pytest
from binding import StoreError
from workloads import sample

ON = "compression=zstd"
FORMAT_ERROR = re.compile("format version 2|uses compression")

RELEASE_COMPRESSES = int(os.environ["HASHKV_RELEASED_FORMAT"]) >= 2

released_first = pytest.mark.parametrize("versions", ["released-current"], indirect=True)
for_format_1 = pytest.mark.skipif(RELEASE_COMPRESSES, reason="this release reads format 2")
for_format_2 = pytest.mark.skipif(not RELEASE_COMPRESSES, reason="this release has no compression")


def data(path):
    return {file.name: file.read_bytes() for file in path.iterdir() if file.name != "hashkv.lock"}


@for_format_1
@released_first
@pytest.mark.parametrize("how", ["close", "kill"])
def test_a_compressed_store_is_refused_until_it_is_converted_back(
    one, other, path, check_with_both_versions, how
):
    expected = sample(b"compressed", 3_000)
    db = other.open("exclusive", ON)
    db.put_each(expected)
    if how == "close":
        db.do("close")
    else:
        db.peer.kill()

    before, released = data(path), one.start()
    for options in "", "shared=true", "read_only=true":
        with pytest.raises(StoreError, match=FORMAT_ERROR) as refusal:
            released.open(path, options)
        assert refusal.value.args[0] == "HASHKV_UNSUPPORTED_FORMAT"
    with pytest.raises(StoreError, match=FORMAT_ERROR):
        released.damage(path)
    with pytest.raises(StoreError, match=FORMAT_ERROR):
        released.repair(path, path.with_name("repaired"))
    assert data(path) == before

    db = other.open("exclusive")
    db.do("compact")
    db.do("close")
    check_with_both_versions(expected)


@for_format_1
@released_first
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
        with pytest.raises(StoreError, match=FORMAT_ERROR):
            call()
    released.do("close")
    assert data(path) == before
    other.check(expected)


@for_format_2
@pytest.mark.parametrize("how", ["close", "kill"])
def test_the_versions_take_turns_with_a_compressed_store(
    one, other, path, check_with_both_versions, how
):
    expected = {}
    for number, version in enumerate([one, other, one]):
        db = version.open("exclusive", ON)
        assert db.contents() == expected
        changes = sample(b"turn %d" % number, 3_000 - number * 1_000)
        db.put_each(changes)
        expected |= changes
        db.do("compact")
        if how == "close":
            db.do("close")
        else:
            db.peer.kill()
        stored = sum(file.stat().st_size for file in path.glob("*.log"))
        assert stored < sum(map(len, expected.values())) / 2
        check_with_both_versions(expected)


@for_format_2
def test_both_have_a_compressed_store_open(one, other, roles, check_with_both_versions):
    writer, watcher = one.open(roles[0], ON), other.open(roles[1], ON)
    for number in range(3):
        expected = sample(b"turn %d" % number, 3_000)
        db = watcher if number == 1 and roles[1] == "shared" else writer
        db.put_each(expected)
        db.do("compact")
        assert writer.contents() == watcher.contents() == expected
    check_with_both_versions(expected)
