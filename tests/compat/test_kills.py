"""A writer of one version is killed or stopped while the other version has the store open."""

import signal
import time

import pytest
from binding import Db
from workloads import BLOB, commit_until, eventually, generation, sample

ROUNDS = 6


@pytest.fixture
def receipts(tmp_path):
    file = tmp_path / "receipts"
    file.touch()
    return file


def wait_for_commits(receipts, rng):
    start = receipts.stat().st_size
    eventually(lambda: receipts.stat().st_size > start)
    time.sleep(rng.random() / 100)


@pytest.mark.parametrize("compacts", [False, True], ids=["committing", "compacting"])
@pytest.mark.parametrize("survivor_role", ["shared", "reader", "successor"])
def test_a_kill_loses_nothing(
    one, other, check_with_both_versions, receipts, rng, survivor_role, compacts
):
    role = "shared" if survivor_role == "shared" else "exclusive"
    victim, before = one.open(role), sample(b"before")
    victim.put_each(before)
    survivor = None if survivor_role == "successor" else other.open(survivor_role)
    reached = 0
    for number in range(ROUNDS):
        receipts.write_bytes(b"")
        victim.start(commit_until, receipts, compacts)
        wait_for_commits(receipts, rng)
        assert victim.peer.kill() == -signal.SIGKILL
        acknowledged = reached + receipts.stat().st_size

        db = survivor or other.open("exclusive")
        if survivor_role != "reader":
            assert db.increment(b"kills") == number + 1
        assert db.start(generation)() in (acknowledged, acknowledged + 1)
        if not survivor:
            db.do("close")

        # The next write decides whether the interrupted commit is kept or discarded.
        victim = one.open(role)
        assert victim.increment(b"returns") == number + 1
        reached = victim.start(generation)()
        assert reached in (acknowledged, acknowledged + 1)
        assert not survivor or survivor.start(generation)() == reached
    expected = victim.contents()
    assert expected.items() >= before.items()
    check_with_both_versions(expected)


@pytest.mark.parametrize("compacts", [False, True], ids=["committing", "compacting"])
def test_a_stopped_writer_is_not_treated_as_dead(
    one, other, check_with_both_versions, receipts, rng, compacts
):
    sleeper, waiter = one.open("shared"), other.open("shared")
    finish = sleeper.start(commit_until, receipts, compacts)
    for number in range(3 * ROUNDS):
        wait_for_commits(receipts, rng)
        sleeper.peer.stop()
        written = waiter.start(Db.put, b"beside %d" % number, b"value")
        # Several times the interval at which a writer checks that the lock's holder is alive.
        time.sleep(0.03)
        sleeper.peer.resume()
        written()
    receipts.unlink()
    assert finish() == waiter.start(generation)()
    expected = sleeper.contents()
    assert all(b"beside %d" % number in expected for number in range(3 * ROUNDS))
    check_with_both_versions(expected)


def test_writers_open_and_close_while_another_is_committing(
    one, other, check_with_both_versions, receipts, rng
):
    """A new writer that wrongly assumed it was alone would reset the lock and the log's end."""
    busy = one.open("shared")
    finish = busy.start(commit_until, receipts, False)
    for number in range(2 * ROUNDS):
        wait_for_commits(receipts, rng)
        visitor = other.open("shared")
        assert visitor.increment(b"visits") == number + 1
        if number % 2:
            visitor.do("close")
        else:
            visitor.peer.kill()
    receipts.unlink()
    assert finish() == busy.start(generation)()
    assert busy.get(b"visits") == b"%d" % (2 * ROUNDS)
    check_with_both_versions(busy.contents())


def test_the_blobs_of_a_killed_process_are_removed(one, other, path):
    victim, survivor = one.open("shared"), other.open("shared")
    victim.put(b"large", b"." * BLOB)
    victim.snapshot()
    victim.create_value(b"streamed").append(b"." * 100 * BLOB)
    survivor.delete(b"large")
    assert len(list(path.glob("*.blob*"))) == 2
    victim.peer.kill()

    def blobs_are_removed():
        survivor.do("compact")
        return not list(path.glob("*.blob*"))

    eventually(blobs_are_removed)
    assert survivor.contents() == {}
