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
    """A shared store. The wait timeout is one hour, so that it cannot hide a deadlock."""
    monkeypatch.setattr(_flight, "PATIENCE_SECONDS", 3600)
    with hashkv.open(path, shared=True) as store:
        yield store
    assert not _flight._files


@pytest.fixture(params=[threading.Thread, FORK.Process], ids=["threads", "processes"])
def run_concurrently(request, db):
    """Calls a function with each argument in a separate worker, and returns the results."""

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


def test_one_worker_runs_the_function(db, run_concurrently):
    @hashkv.memoize(db)
    def slow(key):
        time.sleep(0.1)
        return db.increment(key)

    assert run_concurrently(slow, "aaabbb") == [1] * 6


def test_calls_for_different_entries_do_not_wait_for_each_other(db, run_concurrently):
    barrier = FORK.Barrier(3)
    wait_for_others = hashkv.memoize(db, name="barrier")(lambda _: barrier.wait())
    assert sorted(run_concurrently(wait_for_others, "abc")) == [0, 1, 2]


def test_a_waiter_takes_over_if_the_leader_raises(db, run_concurrently):
    @hashkv.memoize(db)
    def flaky(key):
        time.sleep(0.05)
        return {2: "second"}[db.increment(key)]

    assert sorted(run_concurrently(flaky, "aaaa")) == ["raised", "second", "second", "second"]


def test_callers_of_a_function_that_keeps_failing_wait_for_two_runs_at_most(db, run_concurrently):
    others = FORK.Barrier(6)

    @hashkv.memoize(db)
    def failing(key):
        if db.increment(key) <= 2:
            time.sleep(0.5)
        else:
            # If these callers took turns, the first would wait here alone until the timeout.
            others.wait(timeout=20)
        raise LookupError

    assert run_concurrently(failing, "a" * 8) == ["raised"] * 8


def test_nested_calls_also_run_only_once(db, run_concurrently):
    @hashkv.memoize(db)
    def fibonacci(n):
        db.increment("runs")
        time.sleep(0.005)
        return n if n < 2 else fibonacci(n - 1) + fibonacci(n - 2)

    assert run_concurrently(fibonacci, [12, 11, 10, 9]) == [144, 89, 55, 34]
    assert db["runs"] == b"13"


@pytest.mark.parametrize("size", [1, 2, 3])
def test_calls_that_wait_for_each_other_in_a_cycle_do_not_deadlock(db, run_concurrently, size):
    all_started, thread_state = FORK.Barrier(size), threading.local()

    @hashkv.memoize(db)
    def visit(number):
        if hasattr(thread_state, "is_inside"):
            return "end"
        thread_state.is_inside = True
        all_started.wait()
        return visit((number + 1) % size)

    assert run_concurrently(visit, range(size)) == ["end"] * size


def test_a_waiter_takes_over_if_the_leader_is_killed_and_its_child_survives(db):
    leader_started = FORK.Event()
    # The leader's child stays alive until this test closes the pipe.
    pipe_read, pipe_write = os.pipe()

    @hashkv.memoize(db, name="work")
    def work():
        if db.increment("runs") == 1:
            os.close(pipe_write)
            if os.fork() == 0:
                leader_started.set()
            os.read(pipe_read, 1)
            os._exit(0)
        return "second"

    leader = FORK.Process(target=work)
    leader.start()
    leader_started.wait()
    killer = threading.Timer(0.1, os.kill, [leader.pid, signal.SIGKILL])
    killer.start()
    assert work() == "second"
    killer.join()
    os.close(pipe_write)
    os.close(pipe_read)
    leader.join()
    assert leader.exitcode == -signal.SIGKILL


def test_an_undetectable_deadlock_ends_at_the_timeout(db, monkeypatch):
    monkeypatch.setattr(_flight, "PATIENCE_SECONDS", 0.05)

    @hashkv.memoize(db)
    def recurse_in_thread():
        with ThreadPoolExecutor() as pool:
            return pool.submit(recurse_in_thread).result() if db.increment("runs") == 1 else "end"

    assert recurse_in_thread() == "end"


@pytest.mark.filterwarnings("ignore:memoize")
def test_callers_run_concurrently_if_the_result_cannot_be_cached(db, path):
    barrier = threading.Barrier(3)
    with hashkv.open(path, read_only=True) as reader, ThreadPoolExecutor(3) as pool:
        for store, result in (reader, 1), (db, b"no JSON"):

            @hashkv.memoize(store, key=lambda should_wait: None)
            def wait_for_others(should_wait, result=result):
                if should_wait:
                    barrier.wait()
                return result

            wait_for_others(False)
            assert list(pool.map(wait_for_others, [True] * 3)) == [result] * 3


def test_one_task_runs_the_function_and_another_takes_over_if_it_is_cancelled(db):
    @hashkv.memoize(db)
    async def fetch():
        run = db.increment("runs")
        await asyncio.sleep(3600 if run == 1 else 0.01)
        return run

    async def main():
        leader, cancelled_waiter, *others = [asyncio.create_task(fetch()) for _ in range(20)]
        await asyncio.sleep(0.01)
        cancelled_waiter.cancel()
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


def test_a_coroutine_can_call_itself_in_another_task(db):
    @hashkv.memoize(db)
    async def fetch():
        return await asyncio.create_task(fetch()) if db.increment("runs") == 1 else "end"

    assert asyncio.run(fetch()) == "end"
