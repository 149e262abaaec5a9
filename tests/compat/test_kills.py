"""A writer of one version is killed or stopped at work, beside a process of the other."""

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


def let_it_work(receipts, rng):
    start = receipts.stat().st_size
    eventually(lambda: receipts.stat().st_size > start)
    time.sleep(rng.random() / 100)


@pytest.mark.parametrize("compacts", [False, True], ids=["committing", "compacting"])
@pytest.mark.parametrize("survivor_role", ["shared", "reader", "successor"])
def test_a_kill_loses_nothing(one, other, both_find, receipts, rng, survivor_role, compacts):
    role = "shared" if survivor_role == "shared" else "exclusive"
    victim, before = one.open(role), sample(b"before")
    victim.put_each(before)
    survivor = None if survivor_role == "successor" else other.open(survivor_role)
    reached = 0
    for number in range(ROUNDS):
        receipts.write_bytes(b"")
        victim.start(commit_until, receipts, compacts)
        let_it_work(receipts, rng)
        assert victim.peer.kill() == -signal.SIGKILL
        acknowledged = reached + receipts.stat().st_size

        db = survivor or other.open("exclusive")
        if survivor_role != "reader":
            assert db.increment(b"kills") == number + 1
        assert db.start(generation)() in (acknowledged, acknowledged + 1)
        if not survivor:
            db.do("close")

        # The commit that was under way is settled by the next write.
        victim = one.open(role)
        assert victim.increment(b"returns") == number + 1
        reached = victim.start(generation)()
        assert reached in (acknowledged, acknowledged + 1)
        assert not survivor or survivor.start(generation)() == reached
    expected = victim.contents()
    assert expected.items() >= before.items()
    both_find(expected)


@pytest.mark.parametrize("compacts", [False, True], ids=["committing", "compacting"])
def test_a_stopped_writer_is_not_taken_for_dead(one, other, both_find, receipts, rng, compacts):
    sleeper, waiter = one.open("shared"), other.open("shared")
    finish = sleeper.start(commit_until, receipts, compacts)
    for number in range(3 * ROUNDS):
        let_it_work(receipts, rng)
        sleeper.peer.stop()
        written = waiter.start(Db.put, b"beside %d" % number, b"value")
        # Several times as long as a writer waits before it asks whether the lock's holder lives.
        time.sleep(0.03)
        sleeper.peer.resume()
        written()
    receipts.unlink()
    assert finish() == waiter.start(generation)()
    expected = sleeper.contents()
    assert all(b"beside %d" % number in expected for number in range(3 * ROUNDS))
    both_find(expected)


def test_writers_come_and_go_beside_a_busy_one(one, other, both_find, receipts, rng):
    """A newcomer that took itself for the first would reset the lock and the end of the log."""
    busy = one.open("shared")
    finish = busy.start(commit_until, receipts, False)
    for number in range(2 * ROUNDS):
        let_it_work(receipts, rng)
        visitor = other.open("shared")
        assert visitor.increment(b"visits") == number + 1
        visitor.do("close") if number % 2 else visitor.peer.kill()
    receipts.unlink()
    assert finish() == busy.start(generation)()
    assert busy.get(b"visits") == b"%d" % (2 * ROUNDS)
    both_find(busy.contents())


def test_what_a_killed_process_held_is_removed(one, other, path):
    victim, survivor = one.open("shared"), other.open("shared")
    victim.put(b"large", b"." * BLOB)
    victim.snapshot()
    victim.create_value(b"streamed").append(b"." * 100 * BLOB)
    survivor.delete(b"large")
    assert len(list(path.glob("*.blob*"))) == 2
    victim.peer.kill()

    def is_tidy():
        survivor.do("compact")
        return not list(path.glob("*.blob*"))

    eventually(is_tidy)
    assert survivor.contents() == {}
