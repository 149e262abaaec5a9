"""Both versions agree on when a key expires, and neither restores it or removes it early."""

import time

import pytest
from binding import FOREVER
from workloads import eventually, sample

HOUR_MS = 3_600_000


def now_ms():
    return time.time_ns() // 1_000_000


def test_deadlines_are_the_same_for_both(one, other, roles):
    writer, watcher = one.open(roles[0]), other.open(roles[1])
    start = now_ms()
    writer.put(b"key", b"value", HOUR_MS)
    deadline = watcher.deadline(b"key")
    assert start - 1_000 <= deadline - HOUR_MS <= now_ms()
    writer.do("compact")
    assert writer.deadline(b"key") == watcher.deadline(b"key") == deadline
    writer.set_ttl(b"key", FOREVER)
    assert watcher.deadline(b"key") == FOREVER


def test_an_older_value_does_not_reappear_when_a_key_expires(
    one, other, roles, check_with_both_versions
):
    writer, watcher = one.open(roles[0]), other.open(roles[1])
    # The older values lie among live ones, in segments that are not worth compacting.
    kept = {key + b" kept": value * 3 for key, value in sample(b"kept").items()}
    for (key, value), kept_key in zip(sample(b"older").items(), kept, strict=True):
        writer.write({key: value, kept_key: kept[kept_key]})
    writer.put_each(sample(b"brief", 1_000), 20)
    eventually(lambda: watcher.get(b"key 999") is None)
    assert watcher.contents() == kept

    eventually(lambda: writer.count() == len(kept))
    assert watcher.contents() == kept
    check_with_both_versions(kept)
    (watcher if roles[1] == "shared" else writer).do("compact")
    assert writer.contents() == watcher.contents() == kept
    writer.peer.kill()
    check_with_both_versions(kept)


def test_an_expiry_sweep_keeps_keys_that_the_other_version_has_rewritten(
    one, other, check_with_both_versions
):
    sweeper, renewer = one.open("shared"), other.open("shared", "auto_compact=false")
    renewer.put_each(sample(b"brief", 1_000), 20)
    renewed = sample(b"renewed", 500)
    renewer.put_each(renewed, HOUR_MS)
    eventually(lambda: sweeper.count() == len(renewed))
    assert renewer.contents() == renewed
    check_with_both_versions(renewed)


def test_an_expired_counter_starts_again_once(one, other):
    first, second = one.open("shared"), other.open("shared")
    first.put(b"count", b"41", 1)
    eventually(lambda: second.get(b"count") is None)
    assert [db.increment(b"count") for db in (second, first, second)] == [1, 2, 3]
    assert first.deadline(b"count") == FOREVER


@pytest.mark.parametrize("compacts", [False, True])
def test_keys_written_by_one_version_expire_in_the_other(
    one, other, check_with_both_versions, compacts
):
    db = one.open("exclusive")
    db.put_each(sample(b"older"))
    db.put(b"lasting", b"value", HOUR_MS)
    db.put_each(sample(b"brief", 2_000), 200)
    db.do("close")

    db = other.open("exclusive")
    eventually(lambda: db.get(b"key 1999") is None)
    if compacts:
        db.do("compact")
        assert db.count() == 1
    db.do("close")
    check_with_both_versions({b"lasting": b"value"})
