"""The outbox and the job queue of the recipes page, with several processes and a kill."""

import doctest
import re
import textwrap
from pathlib import Path

import pytest

import hashkv

PAGE = Path(__file__).resolve().parents[2] / "docs" / "recipes.md"


def definitions(heading):
    """The code of one recipe, without the `with` block that demonstrates it."""
    section = PAGE.read_text(encoding="utf-8").split(f"\n## {heading}\n")[1].split("\n## ")[0]
    examples = doctest.DocTestParser().get_examples(re.sub(r"(?m)^```.*$", "", section))
    return "".join(example.source for example in examples if not example.source.startswith("with "))


@pytest.fixture
def db(path):
    with hashkv.open(path, shared=True, ordered=True, keep_changes="1h") as store:
        store.save_options()
        yield store


@pytest.fixture
def start(db, start_script):
    """Starts a process that has one recipe's functions, and the store as `db`."""

    def start(heading, code):
        return start_script(
            f"{definitions(heading)}db = hashkv.open(path)\n{textwrap.dedent(code)}"
        )

    return start


OUTBOX = "A transactional outbox"
# The relay stops after each message until it reads a line, so the test chooses where it is killed.
RELAY = "relay(db, lambda message_id, _: input(message_id.decode() + '\\n'))"


def receive(relay, count):
    messages = []
    for _ in range(count):
        messages.append(relay.stdout.readline().strip())
        print(file=relay.stdin, flush=True)
    return messages


def test_the_outbox_sends_every_order_although_a_producer_and_the_relay_are_killed(db, start):
    relay = start(OUTBOX, "place_order(db, -1, 'figs')\n" + RELAY)
    assert receive(relay, 1) == ["placed:-1"]

    steady = start(OUTBOX, "for number in range(50): place_order(db, number, 'figs')")
    doomed = start(
        OUTBOX,
        """
        import time
        for number in range(1000, 10**9):
            place_order(db, number, "pears")
            if number == 1020:
                print("busy")
            time.sleep(0.0005)
        """,
    )
    assert doomed.stdout.readline() == "busy\n"
    doomed.kill()
    doomed.wait()
    assert steady.wait(60) == 0
    db.sync()

    sent = receive(relay, 30)
    unconfirmed = relay.stdout.readline().strip()
    relay.kill()
    relay.wait()
    orders = sorted(int(number) for number in db.namespace("orders") if number != b"-1")
    db.sync()
    relay = start(OUTBOX, "relay(db, lambda message_id, _: print(message_id.decode()), timeout=0)")
    rest = relay.stdout.read().split()
    assert (relay.wait(60), rest[0]) == (0, unconfirmed)
    numbers = [int(message.removeprefix("placed:")) for message in sent + rest]
    # Each producer's orders come once and in order.
    assert sorted(numbers, key=lambda number: number >= 1000) == orders
    assert len(db.namespace("outbox")) == 0


def test_the_relay_recovers_from_a_bookmark_that_is_too_old(db, start):
    db["relayed"] = db.bookmark()
    assert start(OUTBOX, "place_order(db, 1, 'figs')").wait(60) == 0
    db.close()
    hashkv.configure(db.path, keep_changes=None)
    with hashkv.open(db.path) as store:
        store["garbage"] = store["garbage"] = bytes(1000)
        store.compact()
        with pytest.raises(hashkv.ChangesLostError):
            store.changes(store["relayed"])
    relay = start(OUTBOX, "relay(db, print, timeout=0)")
    assert (relay.stdout.read(), relay.wait(60)) == ("b'placed:1' b'figs'\n", 0)


QUEUE = "A job queue"
WORKER = """
def handle(task):
    runs = db.namespace("runs").increment(str(task))
    if task == "broken" or (task == "flaky" and runs < 3):
        raise ValueError(task)
    return task

work(db, handle, backoff=0.01, until_empty=True)
"""


def outcomes(db):
    return dict(db.namespace("outcomes").typed(hashkv.JSON, keys=hashkv.TEXT).items())


def start_stuck_worker(start, before=""):
    """Starts a worker with a short lease, which stays in its first job until it reads a line."""
    code = "work(db, lambda task: input(f'{task}\\n'), lease=0.05, until_empty=True)"
    worker = start(QUEUE, f"{before}\n{code}")
    assert worker.stdout.readline() == "first\n"
    return worker


def test_every_job_gets_one_outcome_although_a_worker_is_killed(db, start):
    doomed = start_stuck_worker(start, "schedule(db, 'first', 'first')")
    tasks = [*map(str, range(40)), "flaky", "broken"]
    assert start(QUEUE, f"for task in {tasks}: schedule(db, task, task)").wait(60) == 0
    doomed.kill()
    workers = [start(QUEUE, WORKER) for _ in range(3)]
    assert [worker.wait(60) for worker in workers] == [0, 0, 0]

    expected = {task: {"result": task} for task in ["first", *tasks]}
    assert outcomes(db) == expected | {"broken": {"error": "ValueError('broken')"}}
    runs = db.namespace("runs").typed(hashkv.JSON, keys=hashkv.TEXT)
    assert dict(runs.items()) == dict.fromkeys(expected, 1) | {"flaky": 3, "broken": 3}
    assert len(db.namespace("queue")) == 0


def test_a_worker_that_outlives_its_lease_cannot_record_an_outcome(db, start):
    late = start_stuck_worker(start, "schedule(db, 'first', 'first')")
    assert start(QUEUE, WORKER).wait(60) == 0
    print("too late", file=late.stdin, flush=True)
    assert late.wait(60) == 0
    assert outcomes(db) == {"first": {"result": "first"}}


def test_a_job_that_kills_its_workers_runs_out_of_attempts(db, start):
    for before in "schedule(db, 'first', 'first')", "", "":
        start_stuck_worker(start, before).kill()
    assert start(QUEUE, WORKER).wait(60) == 0
    assert outcomes(db) == {"first": {"error": "the last lease expired"}}
