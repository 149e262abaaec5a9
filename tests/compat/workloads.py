"""What a peer runs while the test does something else, and what they share with the test."""

import itertools
import os
import time

from binding import StoreError

BLOB = 20_000
PARTS = [b"part %d" % number for number in range(8)]


def sample(label, count=300):
    """Keys that any two samples share, with values that they do not. A few are blobs."""
    sizes = (BLOB if number % 100 == 7 else number % 100 * 5 for number in range(count))
    return {b"key %d" % n: b"%s %d " % (label, n) + b"." * size for n, size in enumerate(sizes)}


def eventually(condition):
    """The limit only keeps a failure from hanging."""
    limit = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < limit, "it never happened"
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
    """The number of the last commit of `commit_until`, which must be whole."""
    snapshot = db.snapshot()
    (value,) = {snapshot.get(key) for key in PARTS}
    snapshot.do("close")
    return int(value or 0)


def commit_until(db, receipts, compacts):
    """Adds a byte to the file `receipts` after each commit, for as long as that has its name."""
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
