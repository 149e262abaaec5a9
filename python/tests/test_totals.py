"""Statistics over all the processes that use a store."""

import dataclasses
import multiprocessing
import subprocess
import sys

import pytest
from prometheus_client.parser import text_string_to_metric_families

import hashkv


def hit_miss_and_conflict(db, name):
    """Makes 100 hits, 31 misses and one conflict."""
    for _ in range(100):
        assert db.get("present")
    for _ in range(30):
        assert db.get("absent") is None
    txn = db.transaction()
    txn[name] = txn.get(name, "first")
    db[name] = "second"
    with pytest.raises(hashkv.ConflictError):
        txn.commit()


def work(db, name):
    with db:
        hit_miss_and_conflict(db, name)


@pytest.fixture
def db(path):
    with hashkv.open(path, shared=True, max_size="4MiB", sync="never") as store:
        store["present"] = "value"
        yield store


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_the_totals_add_up_the_workers(db, method):
    hit_miss_and_conflict(db, "parent")
    context = multiprocessing.get_context(method)
    workers = [context.Process(target=work, args=(db, f"worker{n}")) for n in range(3)]
    for worker in workers:
        worker.start()
    for worker in workers:
        worker.join()
    assert [worker.exitcode for worker in workers] == [0] * 3
    stats = db.stats()
    assert (stats.hits, stats.misses) == (100, 31)
    assert (stats.totals.hits, stats.totals.misses, stats.totals.conflicts) == (400, 124, 4)


def test_the_unsynced_age_ends_with_a_sync(db):
    assert 0 < db.stats().totals.unsynced_age < 600
    db.sync()
    assert db.stats().totals == hashkv.Totals()


def test_stats_can_be_built_without_totals(db):
    fields = dataclasses.asdict(db.stats())
    del fields["totals"]
    assert hashkv.Stats(**fields).totals == hashkv.Totals()


def test_prometheus_parses_the_output_of_the_command(db, path):
    name = 'a "quote", a \\n and a\nnewline'
    db.namespace(name).put_many({"a": "1", "b": "2"})
    hit_miss_and_conflict(db, "key")
    totals = db.stats().totals
    command = [sys.executable, "-m", "hashkv", "stats", path, "--format", "prometheus"]
    output = subprocess.check_output(command, text=True)
    families = {family.name: family for family in text_string_to_metric_families(output)}
    for counter in "hits", "misses", "evictions", "conflicts":
        family = families[f"hashkv_{counter}"]
        assert (family.type, family.samples[0].value) == ("counter", getattr(totals, counter))
    assert families["hashkv_unsynced_age_seconds"].type == "gauge"
    samples = families["hashkv_namespace_keys"].samples
    assert {sample.labels["namespace"]: sample.value for sample in samples} == {"": 2, name: 2}
    assert {sample.labels["store"] for sample in samples} == {str(path)}
