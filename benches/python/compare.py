"""Times put and get from Python, beside the stores that Python programs use today.

Each store is loaded with the same keys in random order, and then read at random with a warm cache.
Reads run in rounds that alternate between the stores, so that noise affects all of them equally.
The median round is reported. The times include Python's loop.
"""

import argparse
import contextlib
import os
import random
import statistics
import tempfile
import time
from collections.abc import Callable, Mapping
from pathlib import Path

from stores import PEERS, Contender, Hashkv, Keys

VALUE = random.Random(0).randbytes(100)
ROUNDS = 5


def make_keys(numbers: list[int]) -> Keys:
    """Keys of 16 bytes, allocated in the order of use, as a program that computes them would."""
    return [b"%016d" % number for number in numbers]


def time_puts(store: Contender, keys: Keys) -> float:
    start = time.perf_counter_ns()
    store.put(keys, VALUE)
    return (time.perf_counter_ns() - start) / len(keys)


def time_gets(get: Callable[[Keys], int], keys: Keys) -> float:
    start = time.perf_counter_ns()
    missing = get(keys)
    elapsed = time.perf_counter_ns() - start
    if missing:
        raise RuntimeError(f"{get.__qualname__} did not find {missing} keys")
    return elapsed / len(keys)


def measure(
    folder: Path, count: int, stores: Mapping[str, type[Contender]]
) -> tuple[dict[str, float], ...]:
    """Return the nanoseconds of a put and of a get, by store."""
    generator = random.Random(1)
    keys = make_keys(generator.sample(range(count), count))
    puts: dict[str, float] = {}
    readers: dict[str, Callable[[Keys], int]] = {}
    with contextlib.ExitStack() as stack:
        for name, kind in stores.items():
            (folder / name).mkdir()
            store = kind(folder / name)
            stack.callback(store.close)
            puts[name] = time_puts(store, keys)
            store.settle()
            time_gets(store.get, keys)  # warms the store's own cache
            os.sync()  # so that this store's writeback does not slow down the next one
            readers[name] = store.get
            if type(store) is Hashkv:
                readers["get_many"] = store.get_many

        def random_keys() -> Keys:
            return make_keys(generator.choices(range(count), k=max(1, count // ROUNDS)))

        rounds = [
            {name: time_gets(get, random_keys()) for name, get in readers.items()}
            for _ in range(ROUNDS)
        ]
    return puts, {name: statistics.median(times[name] for times in rounds) for name in readers}


def print_ratio(what: str, other: str, ratio: float, goal: float) -> None:
    verdict = "met" if ratio >= goal else "MISSED"
    print(f"{what}: {ratio:.2f} times as fast as {other} (goal {goal:g}: {verdict})")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--keys", type=int, default=1_000_000, help="how many (a million)")
    parser.add_argument("--peers", nargs="+", choices=PEERS, default=list(PEERS))
    parser.add_argument("--folder", help="where to put the stores (the temporary folder)")
    arguments = parser.parse_args()
    if arguments.keys < 1:
        parser.error("--keys must be at least 1")

    stores = {"hashkv": Hashkv} | {name: PEERS[name] for name in arguments.peers}
    with tempfile.TemporaryDirectory(dir=arguments.folder) as folder:
        puts, gets = measure(Path(folder), arguments.keys, stores)

    print(f"Python, {arguments.keys:,} keys of 16 bytes, values of {len(VALUE)}, ns per key")
    print(f"{'':16}{'put':>10}{'get':>10}")
    for name in puts:
        print(f"{name:16}{puts[name]:10,.0f}{gets[name]:10,.0f}")
    print(f"{'hashkv get_many':26}{gets['get_many']:10,.0f}")
    for what, times, goal in ("put", puts, 5), ("get", gets, 2):
        fastest = min(arguments.peers, key=times.__getitem__)
        print_ratio(what, fastest, times[fastest] / times["hashkv"], goal)
    print_ratio("get_many", "get", gets["hashkv"] / gets["get_many"], 1.5)


if __name__ == "__main__":
    main()
