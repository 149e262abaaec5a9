"""Callers that miss the same entry at once run the function once, and never deadlock."""

import asyncio
import multiprocessing
import os
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

import hashkv
from hashkv import _flight

pytestmark = pytest.mark.filterwarnings("ignore:.*multi-threaded, use of fork:DeprecationWarning")
FORK = multiprocessing.get_context("fork")


@pytest.fixture
def db(path, monkeypatch):
    """Shared, and so patient that a deadlock fails the test."""
    monkeypatch.setattr(_flight, "PATIENCE_SECONDS", 3600)
    with hashkv.open(path, shared=True) as store:
        yield store
    assert not _flight._files


@pytest.fixture(params=[threading.Thread, FORK.Process], ids=["threads", "processes"])
def at_once(request, db):
    """Calls a function with each argument in a worker of its own, and returns the results."""

    def run(function, arguments):
        results, start = db.namespace("results").typed(hashkv.JSON), FORK.Barrier(len(arguments))

        def work(number, argument):
            start.wait()
            try:
                results[str(number)] = function(argument)
            except LookupError:
                results[str(number)] = "raised"

        workers = [request.param(target=work, args=pair) for pair in enumerate(arguments)]
        for worker in workers:
            worker.start()
        for worker in workers:
            worker.join()
        return [results[str(number)] for number in range(len(arguments))]

    return run


def test_one_worker_runs_the_function(db, at_once):
    @hashkv.memoize(db)
    def slow(key):
        time.sleep(0.1)
        return db.increment(key)

    assert at_once(slow, "aaabbb") == [1] * 6


def test_other_entries_do_not_wait(db, at_once):
    meeting = FORK.Barrier(3)
    assert sorted(at_once(hashkv.memoize(db, name="meet")(lambda _: meeting.wait()), "abc")) == [
        0,
        1,
        2,
    ]


def test_another_takes_over_from_one_that_raises(db, at_once):
    @hashkv.memoize(db)
    def flaky(key):
        time.sleep(0.05)
        return {2: "second"}[db.increment(key)]

    assert sorted(at_once(flaky, "aaaa")) == ["raised", "second", "second", "second"]


def test_callers_of_a_function_that_keeps_failing_wait_for_two_runs_at_most(db, at_once):
    others = FORK.Barrier(6)

    @hashkv.memoize(db)
    def failing(key):
        if db.increment(key) <= 2:
            time.sleep(0.5)
        else:
            # If these callers took turns, the first would wait here alone until the timeout.
            others.wait(timeout=20)
        raise LookupError

    assert at_once(failing, "a" * 8) == ["raised"] * 8


def test_callers_inside_other_calls_wait_too(db, at_once):
    @hashkv.memoize(db)
    def fibonacci(n):
        db.increment("runs")
        time.sleep(0.005)
        return n if n < 2 else fibonacci(n - 1) + fibonacci(n - 2)

    assert at_once(fibonacci, [12, 11, 10, 9]) == [144, 89, 55, 34]
    assert db["runs"] == b"13"


@pytest.mark.parametrize("size", [1, 2, 3])
def test_calls_that_wait_for_each_other_in_a_circle_go_on(db, at_once, size):
    all_lead, own = FORK.Barrier(size), threading.local()

    @hashkv.memoize(db)
    def visit(number):
        if hasattr(own, "is_inside"):
            return "end"
        own.is_inside = True
        all_lead.wait()
        return visit((number + 1) % size)

    assert at_once(visit, range(size)) == ["end"] * size


def test_another_takes_over_from_one_that_is_killed_and_leaves_a_child(db):
    leads, (orphan_waits, keep_orphan) = FORK.Event(), os.pipe()

    @hashkv.memoize(db, name="work")
    def work():
        if db.increment("runs") == 1:
            os.close(keep_orphan)
            if os.fork() == 0:
                leads.set()
            os.read(orphan_waits, 1)
            os._exit(0)
        return "second"

    leader = FORK.Process(target=work)
    leader.start()
    leads.wait()
    killer = threading.Timer(0.1, os.kill, [leader.pid, signal.SIGKILL])
    killer.start()
    assert work() == "second"
    killer.join()
    os.close(keep_orphan)
    os.close(orphan_waits)
    leader.join()
    assert leader.exitcode == -signal.SIGKILL


def test_a_deadlock_that_cannot_be_seen_ends_with_patience(db, monkeypatch):
    monkeypatch.setattr(_flight, "PATIENCE_SECONDS", 0.05)

    @hashkv.memoize(db)
    def outsource():
        with ThreadPoolExecutor() as pool:
            return pool.submit(outsource).result() if db.increment("runs") == 1 else "end"

    assert outsource() == "end"


@pytest.mark.filterwarnings("ignore:memoize")
def test_callers_do_not_take_turns_for_a_result_that_is_not_kept(db, path):
    meeting = threading.Barrier(3)
    with hashkv.open(path, read_only=True) as reader, ThreadPoolExecutor(3) as pool:
        for store, result in (reader, 1), (db, b"no JSON"):

            @hashkv.memoize(store, key=lambda meets: None)
            def meet(meets, result=result):
                if meets:
                    meeting.wait()
                return result

            meet(False)
            assert list(pool.map(meet, [True] * 3)) == [result] * 3


def test_one_task_runs_the_function_and_another_takes_over_if_it_is_cancelled(db):
    @hashkv.memoize(db)
    async def fetch():
        run = db.increment("runs")
        await asyncio.sleep(3600 if run == 1 else 0.01)
        return run

    async def main():
        leader, impatient, *others = [asyncio.create_task(fetch()) for _ in range(20)]
        await asyncio.sleep(0.01)
        impatient.cancel()
        leader.cancel()
        return await asyncio.gather(*others)

    assert asyncio.run(main()) == [2] * 18


def test_tasks_of_a_function_that_keeps_failing_wait_for_two_runs_at_most(db):
    others = asyncio.Barrier(18)

    @hashkv.memoize(db)
    async def failing():
        if db.increment("runs") <= 2:
            await asyncio.sleep(0.2)
        else:
            await asyncio.wait_for(others.wait(), timeout=5)
        raise LookupError

    async def main():
        return await asyncio.gather(*(failing() for _ in range(20)), return_exceptions=True)

    assert [type(result) for result in asyncio.run(main())] == [LookupError] * 20


def test_a_task_may_recurse_through_another(db):
    @hashkv.memoize(db)
    async def fetch():
        return await asyncio.create_task(fetch()) if db.increment("runs") == 1 else "end"

    assert asyncio.run(fetch()) == "end"
