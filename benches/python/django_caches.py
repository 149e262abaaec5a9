"""Times get, set and incr through Django's cache API, beside the backends that sites use today.

Each backend is loaded with the same keys. Then one process, or four at once, call it with random
keys for a fixed time. Rounds alternate between the backends, so that noise affects all of them
equally. The median round is reported. All processes increment the same hundred counters.
"""

import argparse
import contextlib
import itertools
import multiprocessing
import os
import random
import statistics
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from multiprocessing.queues import SimpleQueue
from multiprocessing.synchronize import Barrier
from pathlib import Path
from typing import Any

from django.conf import settings
from django.core.cache import BaseCache, caches
from django.core.cache.backends.filebased import FileBasedCache

KEYS = [f"page:{number}" for number in range(10_000)]
COUNTERS = [f"visits:{number}" for number in range(100)]
VALUE = {"id": 7, "title": "A product", "tags": ["new", "sale"], "text": "x" * 200}
OPERATIONS = "get", "set", "incr"
PROCESSES = 1, 4
ROUNDS = 3
GOAL = 5
FORK = multiprocessing.get_context("fork")


class Files(FileBasedCache):
    """Django's file backend, without culling, which lists the whole folder on every set."""

    def _cull(self) -> None:
        pass


def backends(folder: Path) -> dict[str, dict[str, Any]]:
    """Each has room for all the keys, and none syncs a write before it returns."""
    chosen: dict[str, dict[str, Any]] = {
        "hashkv": {"BACKEND": "hashkv.django.HashKVCache", "LOCATION": folder / "hashkv"},
        "diskcache": {
            "BACKEND": "diskcache.DjangoCache",
            "LOCATION": str(folder / "diskcache"),
            # With its default of 10 ms, it drops the writes that wait longer.
            "DATABASE_TIMEOUT": 60,
            "OPTIONS": {"sqlite_synchronous": 0},
        },
        "files": {"BACKEND": f"{__name__}.Files", "LOCATION": folder / "files"},
        "redis": {
            "BACKEND": "django.core.cache.backends.redis.RedisCache",
            "LOCATION": f"unix://{folder}/redis.sock",
        },
    }
    return {name: dict(backend, TIMEOUT=3600) for name, backend in chosen.items()}


@contextlib.contextmanager
def redis_server(folder: Path) -> Iterator[None]:
    """Run a Redis server that listens only on a Unix socket and saves nothing to disk."""
    socket = folder / "redis.sock"
    command = ["redis-server", "--port", "0", "--unixsocket", str(socket), "--save", ""]
    with subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL) as server:
        try:
            while not socket.exists():
                if server.poll() is not None:
                    raise RuntimeError("redis-server did not start")
                time.sleep(0.01)
            yield
        finally:
            server.terminate()


def function_for(cache: BaseCache, operation: str) -> Callable[[str], object]:
    def get(key: str) -> None:
        if cache.get(key) is None:
            raise RuntimeError(f"{key} is missing")

    calls: dict[str, Callable[[str], object]] = {
        "get": get,
        "set": lambda key: cache.set(key, VALUE),
        "incr": cache.incr,
    }
    return calls[operation]


def work(
    name: str,
    operation: str,
    seconds: float,
    start: Barrier,
    results: "SimpleQueue[tuple[int, float, float]]",
) -> None:
    call = function_for(caches[name], operation)
    keys = random.choices(COUNTERS if operation == "incr" else KEYS, k=20_000)
    batches = itertools.cycle([keys[first : first + 20] for first in range(0, len(keys), 20)])
    for key in KEYS[:200]:
        caches[name].get(key)  # connects
    start.wait()
    calls, began = 0, time.monotonic()
    while (now := time.monotonic()) < began + seconds:
        for key in next(batches):
            call(key)
        calls += 20
    results.put((calls, began, now))


def measure(name: str, operation: str, processes: int, seconds: float) -> tuple[int, float]:
    """Return how many calls all the processes made, and the calls per second."""
    start, results = FORK.Barrier(processes), FORK.SimpleQueue()
    arguments = name, operation, seconds, start, results
    workers = [FORK.Process(target=work, args=arguments) for _ in range(processes)]
    for worker in workers:
        worker.start()
    for worker in workers:
        worker.join()
    if any(worker.exitcode for worker in workers):
        raise RuntimeError(f"{operation} failed on {name}")
    calls, began, ended = zip(*(results.get() for _ in workers), strict=True)
    return sum(calls), sum(calls) / (max(ended) - min(began))


def compare(names: list[str], seconds: float) -> None:
    for name in names:
        caches[name].set_many(dict.fromkeys(KEYS, VALUE) | dict.fromkeys(COUNTERS, 0))
    increments = dict.fromkeys(names, 0)
    print(f"Django, {len(KEYS):,} keys, thousands of calls a second over all processes")
    print(f"{'':16}{''.join(f'{name:>11}' for name in names)}")
    for processes, operation in itertools.product(PROCESSES, OPERATIONS):
        rounds: dict[str, list[float]] = {name: [] for name in names}
        for _, name in itertools.product(range(ROUNDS), names):
            os.sync()  # so that the previous backend's writeback does not slow down this one
            calls, rate = measure(name, operation, processes, seconds)
            rounds[name].append(rate)
            increments[name] += calls if operation == "incr" else 0
        rates = {name: statistics.median(rounds[name]) for name in names}
        row = "".join(f"{rate / 1000:11,.1f}" for rate in rates.values())
        ratio = rates.pop("hashkv") / max(rates.values())
        verdict = (
            f"{ratio:.1f} times the fastest (goal {GOAL}: {'met' if ratio >= GOAL else 'MISSED'})"
        )
        print(f"{f'{operation}, {processes} at once':16}{row}  {verdict}", flush=True)
    for name in names:
        if lost := increments[name] - sum(caches[name].get_many(COUNTERS).values()):
            print(f"{name} lost {lost:,} of {increments[name]:,} increments")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=0.5, help="of each round (0.5)")
    parser.add_argument("--folder", help="where to put the caches (the temporary folder)")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=arguments.folder) as top:
        folder = Path(top).resolve()
        settings.configure(CACHES=backends(folder))
        with redis_server(folder):
            compare(list(settings.CACHES), arguments.seconds)


if __name__ == "__main__":
    main()
