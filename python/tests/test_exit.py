"""The interpreter exits with the right status and no errors, even with open handles or calls."""

import pytest

import hashkv


def test_exit_with_everything_open(path, run_script):
    run_script("""
        db = hashkv.open(path, sync_interval="1d")
        db["key"] = "kept"
        children = db.snapshot(), iter(db), db.get_pinned("key"), db.open_value("key")
        txn, file = db.transaction(), db.create_value("unfinished")
        txn["uncommitted"] = "value"
        file.write(b"half")
    """)
    with hashkv.open(path) as db:
        assert db == {b"key": b"kept"}


def test_exit_while_daemon_threads_are_inside_calls(path, run_script):
    run_script("""
        import threading, time
        db = hashkv.open(path, sync="always", mmap=False)
        db["key"] = "kept"

        def forever(call):
            while True:
                call()

        for call in db.compact, lambda: db.increment("n"), lambda: list(db.items()):
            threading.Thread(target=forever, args=[call], daemon=True).start()
        time.sleep(0.1)
    """)
    with hashkv.open(path) as db:
        assert db["key"] == b"kept"


# The daemon thread loops in `spin`, and acquires the GIL repeatedly. The main thread's last
# finalizer sleeps so that the daemon thread tries to acquire it once more, and then uses the store.
EXIT_DURING = """
import gc, sys, threading, time, types
db = hashkv.open(path, segment_size="4KiB", auto_compact=False)
for _ in range(20):
    db["key"] = bytes(1000)
file, keys, inside = db.create_value("file"), iter(db), threading.Event()

def spin(*arguments, **keywords):
    inside.set()
    while True:
        time.sleep(0.001)

class SpinsOnUse:
    __index__ = __float__ = __iter__ = __buffer__ = spin

class SpinsOnDelete:
    __iter__, __next__, __del__ = lambda self: self, iter([]).__next__, spin

def while_collecting(call):
    gc.callbacks.append(lambda *_: sys._getframe(1).f_code is call.__code__ and spin())
    gc.set_threshold(1)
    kept = []
    while True:
        kept.append(call())

class LastFinalizer:
    def __del__(self, db=db, sleep=time.sleep, closed=hashkv.ClosedError, write=sys.stdout.write):
        sleep(0.05)
        db["last"] = str(db.metadata("key").size)
        db.close()
        try:
            db["key"]
        except closed:
            write("closed")

sys.modules["last"] = types.ModuleType("last")
sys.modules["last"].last = LastFinalizer()
threading.Thread(target=lambda: {call}, daemon=True).start()
assert inside.wait(30)
sys.exit(7)
"""


@pytest.mark.parametrize(
    "call",
    [
        "db.get_many(SpinsOnUse())",
        "db.get_many(map(spin, 'a'))",
        "db.get_many(type('Keys', (), dict(__iter__=lambda _: SpinsOnDelete()))())",
        "db.put_many(map(spin, 'a'))",
        "db.put('key', 'value', ttl=SpinsOnUse())",
        "hashkv.Batch().put_until('key', 'value', SpinsOnUse())",
        "file.expire_at(SpinsOnUse())",
        "db.increment('n', SpinsOnUse())",
        "db.get_record(SpinsOnUse())",
        "db.changes(db.bookmark(), timeout=SpinsOnUse())",
        "inside.set() or next(db.changes(db.bookmark(), prefix='never'))",
        "hashkv.record_key(SpinsOnUse())",
        "db.backup(path + '-copy', progress=spin)",
        "hashkv.verify(path, progress=spin)",
        "db.transact(spin)",
        "list(db.typed(hashkv.Codec(str, spin)).values())",
        "setattr(hashkv.Stats, '__init__', spin) or db.stats()",
        "setattr(hashkv.NotANumberError, '__init__', spin) or db.increment('key')",
        "while_collecting(lambda: db.get_pinned('key'))",
        pytest.param(
            "db.put('key', SpinsOnUse())",
            marks=pytest.mark.skipif("sys.version_info < (3, 12)", reason="no __buffer__"),
        ),
    ],
)
def test_exit_while_a_daemon_thread_runs_python_code_inside_a_call(path, run_script, call):
    assert run_script(EXIT_DURING.format(call=call), status=7) == "closed"
    with hashkv.open(path) as db:
        assert db["last"] == b"1000"


def test_a_finalizer_does_not_wait_for_a_compaction_that_exit_has_stopped(path, run_script):
    run_script(EXIT_DURING.format(call="db.compact(progress=spin)"), status=7)
    with hashkv.open(path) as db:
        assert db["last"] == b"1000"


@pytest.mark.parametrize("call", ["db.compact()", "next(keys, None)"])
def test_a_daemon_thread_stopped_at_exit_holds_no_lock(run_script, call):
    output = run_script(f"""
        import sys, threading, time, types
        db = hashkv.open(path, mmap=False, segment_size="64KiB", compaction_rate="1MiB")
        db.pause_compaction()
        for _ in range(2):
            db.put_many((str(number), "value") for number in range(10_000))
        keys = db.scan()

        class LastFinalizer:
            def __del__(self, db=db, keys=keys, sleep=time.sleep, write=sys.stdout.write):
                sleep(0.1)
                next(keys, None)
                db.close()
                write(str(db.closed))

        def forever():
            while True:
                {call}

        sys.modules["last"] = types.ModuleType("last")
        sys.modules["last"].last = LastFinalizer()
        threading.Thread(target=forever, daemon=True).start()
    """)
    assert output == "True"
