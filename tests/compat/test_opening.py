"""Which roles can have a store open together, and opening a store of the other version."""

import pytest
from binding import StoreError
from workloads import eventually, sample

ROLES = ["exclusive", "shared", "reader"]


def end(db, how):
    if how == "close":
        db.do("close")
    else:
        db.peer.kill()


@pytest.mark.parametrize("second_role", ROLES)
@pytest.mark.parametrize("first_role", ROLES)
@pytest.mark.parametrize("creator", [0, 1], ids=["made by first", "made by second"])
def test_each_pair_of_roles(
    versions, path, check_with_both_versions, creator, first_role, second_role
):
    one, other = versions
    expected = sample(b"at first")
    db = versions[creator].open("exclusive")
    db.put_each(expected)
    db.do("close")

    first = one.open(first_role)
    roles = [first_role, second_role]
    if "exclusive" in roles and "reader" not in roles:
        with pytest.raises(StoreError) as refusal:
            other.open(second_role)
        status, message = refusal.value.args
        assert status == "HASHKV_LOCKED"
        assert str(path) in message
        assert f"process {first.peer.child.pid}" in message
        handles = [first]
    else:
        handles = [first, other.open(second_role)]

    for number, (db, role) in enumerate(zip(handles, roles, strict=False)):
        if role != "reader":
            changes = sample(b"from %d" % number, 200 - number * 50)
            db.put_each(changes)
            expected |= changes
        assert [db.contents() for db in handles] == [expected] * len(handles)
    for db in handles:
        db.do("close")
    check_with_both_versions(expected)


@pytest.mark.parametrize("how", ["close", "kill"])
def test_the_last_shared_writer_keeps_an_exclusive_one_out(one, other, how):
    first, last = one.open("shared"), other.open("shared")
    end(first, how)
    with pytest.raises(StoreError, match="HASHKV_LOCKED"):
        one.open("exclusive")
    last.put(b"key", b"value")
    end(last, how)
    assert one.open("exclusive").contents() == {b"key": b"value"}


@pytest.mark.parametrize("how", ["close", "kill"])
@pytest.mark.parametrize("role", ["exclusive", "shared"])
def test_readers_follow_writers_that_take_turns(one, other, check_with_both_versions, role, how):
    one.open(role).do("close")
    readers = [one.open("reader"), other.open("reader")]
    for number, version in enumerate([other, one, other]):
        expected = sample(b"turn %d" % number)
        db = version.open(role)
        db.put_each(expected)
        db.do("compact")
        end(db, how)
        assert [reader.contents() for reader in readers] == [expected] * 2
    check_with_both_versions(expected)


@pytest.mark.parametrize("how", ["close", "kill"])
@pytest.mark.parametrize("options", ["mmap=true", "mmap=false"])
def test_the_versions_take_turns_with_every_kind_of_file(
    one, other, path, check_with_both_versions, options, how
):
    expected, ids, deadline = {}, [], None
    for number, version in enumerate([one, other, one]):
        db = version.open("exclusive", options)
        lasting = db.namespace(b"lasting")
        assert db.contents() == expected
        assert lasting.deadline(b"lease") == deadline
        assert db.namespace(b"dropped").contents() == {}

        changes = sample(b"turn %d" % number, 3_000 - number * 1_000)
        db.put_each(changes)
        expected |= changes
        db.delete(gone := b"key %d" % (2_500 + number))
        del expected[gone]
        db.namespace(b"dropped").put(b"key", b"value")
        db.drop_namespace(b"dropped")
        lasting.put(b"lease", b"value", 3_600_000)
        deadline = lasting.deadline(b"lease")
        ids.append(lasting.insert_record(b"record"))
        assert lasting.count() == 1 + len(ids)
        # Hints are written in the background, and a close does not wait for them.
        eventually(lambda: any(path.glob("*.hint")))
        end(db, how)
        if how == "close":
            assert {".log", ".blob", ".hint", ".index"} <= {file.suffix for file in path.iterdir()}
        check_with_both_versions(expected)


def test_either_version_can_back_up_and_repair(one, other, path, check_with_both_versions):
    copy, repaired = path.with_name("copy"), path.with_name("repaired")
    writer = one.open("exclusive")
    reader = other.open("reader")
    for number, source in enumerate([reader, writer, reader]):
        expected = sample(b"turn %d" % number)
        writer.put_each(expected)
        source.backup(copy)
        check_with_both_versions(expected, copy)
        writer.do("compact")
    writer.do("close")
    reader.peer.process.repair(path, repaired)
    check_with_both_versions(expected, repaired)
