"""Processes of both versions use one store at the same time."""

import pytest
from binding import StoreError
from workloads import BLOB, claim, count_up, eventually, sample, transfer

MANUAL = "auto_compact=false"


def run_concurrently(handles, work, *arguments):
    return [wait() for wait in [db.start(work, *arguments) for db in handles]]


def log_bytes(path):
    def size(file):
        try:
            return file.stat().st_size
        except FileNotFoundError:
            return 0

    return sum(size(file) for file in path.iterdir() if file.suffix in (".log", ".blob"))


@pytest.fixture
def writers(one, other):
    return [version.open("shared") for version in (one, other, one, other)]


def test_no_increment_is_lost_and_no_record_id_is_repeated(writers):
    rounds = [run_concurrently(writers, count_up, 1_000) for _ in range(5)]
    sums, ids = zip(*(pair for results in rounds for each in results for pair in each), strict=True)
    assert sorted(sums) == list(range(1, 20_001))
    assert len(set(ids)) == 20_000
    assert [db.count() for db in writers] == [20_001] * 4


def test_each_key_is_claimed_once(writers):
    keys = [b"%05d" % number for number in range(5_000)]
    assert sorted(key for won in run_concurrently(writers, claim, keys) for key in won) == keys


def test_transactions_conflict(writers, check_with_both_versions):
    writers[0].write({b"from": b"2000", b"to": b"0"})
    loser = writers[0].transaction()
    loser.increment(b"to")
    writers[1].put(b"to", b"0")
    with pytest.raises(StoreError, match="HASHKV_CONFLICT"):
        loser.do("commit")
    run_concurrently(writers, transfer, 500)
    check_with_both_versions({b"from": b"0", b"to": b"2000"})


def test_snapshots_and_cursors_survive_compaction_by_the_other_version(
    one, other, roles, path, check_with_both_versions
):
    writer, holder = one.open(roles[0]), other.open(roles[1])
    held = []
    for number in range(10):
        expected = sample(b"round %d" % number)
        writer.put_each(expected)
        if number in (0, 4):
            held.append((holder.snapshot(), holder.scan(), expected))
        writer.do("compact")
        assert holder.contents() == expected
    for snapshot, cursor, then in held:
        assert snapshot.contents() == then
        assert cursor.rest() == then
        snapshot.do("close")

    # Three copies were in use; now one is.
    def is_reclaimed():
        writer.do("compact")
        return log_bytes(path) < 2 * sum(map(len, expected.values()))

    eventually(is_reclaimed)
    check_with_both_versions(expected)


def test_a_process_that_is_stopped_during_compactions_catches_up(one, other, roles):
    writer, sleeper = one.open(roles[0]), other.open(roles[1])
    writer.put(b"deleted", b"value")
    assert sleeper.get(b"deleted") == b"value"
    sleeper.peer.stop()
    writer.delete(b"deleted")
    for number in range(4):
        expected = sample(b"round %d" % number)
        writer.put_each(expected)
        writer.do("compact")
    sleeper.peer.resume()
    assert sleeper.contents() == expected


def test_clear_and_drop(one, other, roles, check_with_both_versions):
    writer, watcher = one.open(roles[0]), other.open(roles[1])
    before = sample(b"before")
    for name in b"", b"cleared", b"dropped":
        writer.namespace(name).put_each(before)
    snapshot, cleared = watcher.snapshot(), watcher.namespace(b"cleared")
    writer.do("clear")
    writer.namespace(b"cleared").do("clear")
    writer.drop_namespace(b"dropped")
    (watcher if roles[1] == "shared" else writer).put(b"after", b"value")
    writer.do("compact")

    assert (watcher.contents(), watcher.count()) == ({b"after": b"value"}, 1)
    assert cleared.contents() == watcher.namespace(b"dropped").contents() == {}
    for name in b"", b"cleared", b"dropped":
        assert snapshot.namespace(name).contents() == before
    check_with_both_versions({b"after": b"value"})


def test_an_unfinished_stream_survives_cleanup_by_the_other(one, other, check_with_both_versions):
    streamer, compactor = one.open("shared"), other.open("shared")
    stream = streamer.create_value(b"streamed")
    stream.append(b"a" * 10 * BLOB)
    for number in range(2):
        expected = sample(b"round %d" % number)
        compactor.put_each(expected)
        compactor.do("compact")
        compactor.do("close")
        compactor = other.open("shared")
    stream.append(b"b" * BLOB)
    stream.commit()
    check_with_both_versions(expected | {b"streamed": b"a" * 10 * BLOB + b"b" * BLOB})


@pytest.mark.parametrize("how", ["close", "kill"])
def test_background_compaction_passes_to_the_survivor(one, other, path, how):
    leaver = one.open("shared")
    leaver.put_each(sample(b"first"))
    survivor = other.open("shared")
    if how == "close":
        leaver.do("close")
    else:
        leaver.peer.kill()
    garbage_maker = one.open("shared", MANUAL)
    for number in range(40):
        expected = sample(b"round %d" % number)
        garbage_maker.put_each(expected)
    eventually(lambda: log_bytes(path) < 10 * sum(map(len, expected.values())))
    assert survivor.contents() == garbage_maker.contents() == expected


def test_any_mix_of_operations_matches_a_dict(one, other, check_with_both_versions, rng):
    versions = [one, other, one, other]
    roles = ["shared", "shared", "reader", "reader"]
    handles = [version.open(role) for version, role in zip(versions, roles, strict=True)]
    model, snapshots = {}, {}
    for step in range(1_500):
        writer, anyone = rng.choice(handles[:2]), rng.randrange(4)
        key = b"%d" % rng.randrange(40)
        value = (b"%d" % step).ljust(rng.choice([0, 100, 5_000, BLOB]))
        roll = rng.randrange(200)
        if roll < 120:
            writer.put(key, value, *rng.choice([(), (3_600_000,)]))
            model[key] = value
        elif roll < 150:
            assert writer.delete(key) == (model.pop(key, None) is not None)
        elif roll < 180:
            writer.write({key: None, key + b"+": value})
            model.pop(key, None)
            model[key + b"+"] = value
        elif roll < 186:
            assert writer.set_ttl(key, 1) == (model.pop(key, None) is not None)
            # Waits until all have seen it expire, so that no later snapshot has it.
            eventually(lambda key=key: all(db.get(key) is None for db in handles))
        elif roll < 187:
            writer.do("clear")
            model.clear()
        elif roll < 192:
            writer.do("compact")
        elif roll < 198:
            if anyone in snapshots:
                snapshot, then = snapshots[anyone]
                assert snapshot.contents() == then
                snapshot.do("close")
            snapshots[anyone] = handles[anyone].snapshot(), dict(model)
        else:
            if roll == 198:
                handles[anyone].do("close")
            else:
                handles[anyone].peer.kill()
            handles[anyone] = versions[anyone].open(roles[anyone])
            snapshots.pop(anyone, None)
        assert handles[anyone].get(key) == model.get(key), f"at step {step}"
    assert [db.contents() for db in handles] == [model] * 4
    check_with_both_versions(model)
