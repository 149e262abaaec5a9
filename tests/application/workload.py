"""What the workers write, and what a store must therefore hold.

A worker's steps are numbered. Each step is one transaction, which writes the worker's next few keys
and records the step's number. So those numbers alone tell what any state of the store must contain.
"""

import random
from dataclasses import dataclass

WORKERS = 3
# Every key, value and namespace name of some length contains this. No file may contain it.
SECRET = "confidential"
# The namespace of keys that expire. They are left out when stores are compared.
SESSIONS = f"{SECRET} sessions"


@dataclass(frozen=True)
class Shape:
    keys_per_worker: int
    writes_per_step: int
    key_len: int
    value_lens: tuple
    namespaces: int
    # The limit when the store is a cache. It is too small for all the keys.
    max_size: int


SHAPES = {
    "ordinary": Shape(8_000, 100, 32, (300, 900, 2_000), 3, 8 << 20),
    "long keys": Shape(6_000, 100, 1_000, (0, 1, 4), 1, 8 << 20),
    "large values": Shape(13, 1, 32, (200_000, 600_000, 1_500_000, 4_500_000), 2, 24 << 20),
    "many namespaces": Shape(9_000, 100, 32, (50, 1_200), 3_000, 8 << 20),
}


def write(shape, worker, number):
    """The namespace, key and value of one of a worker's writes. A delete has the value None."""
    slot = number % shape.keys_per_worker
    namespace = f"{SECRET} {slot % shape.namespaces}"
    key = f"{SECRET} {worker} {slot:06} ".encode().ljust(shape.key_len, b"k")
    draw = random.Random(number * WORKERS + worker)
    if draw.random() < 0.1:
        return namespace, key, None
    # Half of a value can be compressed, and half cannot.
    length = draw.choice(shape.value_lens)
    text = f'{{"note": "{SECRET}", "number": {number}}}'.encode() * (length // 32)
    return namespace, key, text[: length // 2].ljust(length // 2) + draw.randbytes(-(-length // 2))


def writes_of_step(shape, worker, step):
    """The first step is step 1."""
    first = (step - 1) * shape.writes_per_step
    return [write(shape, worker, first + offset) for offset in range(shape.writes_per_step)]


def step_key(worker):
    return f"{SECRET} steps of {worker}".encode()


def expected_contents(shape, steps):
    """What `contents` must return when each worker has committed this many steps."""
    entries = {}
    for worker, step in enumerate(steps):
        end = step * shape.writes_per_step
        for number in range(max(0, end - shape.keys_per_worker), end):
            namespace, key, value = write(shape, worker, number)
            if value is not None:
                entries[namespace, key] = value
        if step:
            entries["", step_key(worker)] = b"%d" % step
    return entries


def namespaces(shape):
    return ["", *(f"{SECRET} {number}" for number in range(shape.namespaces))]


def contents(shape, snapshot):
    """Every entry that does not expire, read by sorted scans."""
    entries = {}
    for name in namespaces(shape):
        scanned = list(snapshot.namespace(name).scan(sorted=True))
        keys = [key for key, _ in scanned]
        assert keys == sorted(set(keys))
        entries.update(((name, key), value) for key, value in scanned)
    return entries
