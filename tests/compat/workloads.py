"""Workloads that a peer runs in parallel with the test, and helpers that both use."""

import itertools
import os
import time

from binding import StoreError

BLOB = 20_000
PARTS = [b"part %d" % number for number in range(8)]


def sample(label, count=300):
    """Returns entries whose keys are fixed and whose values depend on `label`. A few are blobs."""
    sizes = (BLOB if number % 100 == 7 else number % 100 * 5 for number in range(count))
    return {b"key %d" % n: b"%s %d " % (label, n) + b"." * size for n, size in enumerate(sizes)}


def eventually(condition):
    """Polls until the condition is true. The time limit only turns a hang into a failure."""
    limit = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < limit, "timed out waiting for the condition"
        time.sleep(0.005)


def count_up(db, times):
    return [(db.increment(b"count"), db.insert_record(b"." * 200)) for _ in range(times)]


def claim(db, keys):
    return [key for key in keys if db.put_if_absent(key, b"%d" % os.getpid())]


def transfer(db, times):
    while times:
        transaction = db.transaction()
        for key, change in (b"from", -1), (b"to", 1):
            transaction.put(key, b"%d" % (int(transaction.get(key)) + change))
        try:
            transaction.do("commit")
            times -= 1
        except StoreError as error:
            if error.args[0] != "HASHKV_CONFLICT":
                raise
        transaction.do("close")


def generation(db):
    """Returns the number of the last commit of `commit_until`, and checks that it was atomic."""
    snapshot = db.snapshot()
    (value,) = {snapshot.get(key) for key in PARTS}
    snapshot.do("close")
    return int(value or 0)


def commit_until(db, receipts, compacts):
    """Commits until the file `receipts` is removed, and appends a byte to it after each commit."""
    first = generation(db) + 1
    with open(receipts, "ab", buffering=0) as file:
        for number in itertools.count(first):
            if not receipts.exists():
                return number - 1
            # Large, so that most of the time is spent within a commit, and some span two segments.
            db.write(dict.fromkeys(PARTS, (b"%d" % number).ljust(12_000)))
            file.write(b".")
            if compacts:
                db.do("compact")
