"""The interpreter exits quietly, with its own status, whatever is open or under way."""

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


# The daemon thread stays in `linger`, asking for the GIL again and again. The main thread's last
# finalizer waits until it has had time to ask once more, and then uses the store.
EXIT_DURING = """
import gc, sys, threading, time, types
db = hashkv.open(path, segment_size="4KiB", auto_compact=False)
for _ in range(20):
    db["key"] = bytes(1000)
file, keys, inside = db.create_value("file"), iter(db), threading.Event()

def linger(*arguments, **keywords):
    inside.set()
    while True:
        time.sleep(0.001)

class Lingering:
    __index__ = __float__ = __iter__ = __buffer__ = linger

class Dying:
    __iter__, __next__, __del__ = lambda self: self, iter([]).__next__, linger

def while_collecting(call):
    gc.callbacks.append(lambda *_: sys._getframe(1).f_code is call.__code__ and linger())
    gc.set_threshold(1)
    kept = []
    while True:
        kept.append(call())

class Last:
    def __del__(self, db=db, sleep=time.sleep, closed=hashkv.ClosedError, write=sys.stdout.write):
        sleep(0.05)
        db["last"] = str(db.metadata("key").size)
        db.close()
        try:
            db["key"]
        except closed:
            write("closed")

sys.modules["last"] = types.ModuleType("last")
sys.modules["last"].last = Last()
threading.Thread(target=lambda: {call}, daemon=True).start()
assert inside.wait(30)
sys.exit(7)
"""


@pytest.mark.parametrize(
    "call",
    [
        "db.get_many(Lingering())",
        "db.get_many(map(linger, 'a'))",
        "db.get_many(type('Keys', (), dict(__iter__=lambda _: Dying()))())",
        "db.put_many(map(linger, 'a'))",
        "db.put('key', 'value', ttl=Lingering())",
        "hashkv.Batch().put_until('key', 'value', Lingering())",
        "file.expire_at(Lingering())",
        "db.increment('n', Lingering())",
        "db.get_record(Lingering())",
        "hashkv.record_key(Lingering())",
        "db.backup(path + '-copy', progress=linger)",
        "hashkv.verify(path, progress=linger)",
        "db.transact(linger)",
        "list(db.typed(hashkv.Codec(str, linger)).values())",
        "setattr(hashkv.Stats, '__init__', linger) or db.stats()",
        "setattr(hashkv.NotANumberError, '__init__', linger) or db.increment('key')",
        "while_collecting(lambda: db.get_pinned('key'))",
        pytest.param(
            "db.put('key', Lingering())",
            marks=pytest.mark.skipif("sys.version_info < (3, 12)", reason="no __buffer__"),
        ),
    ],
)
def test_exit_while_a_daemon_thread_runs_python_code_inside_a_call(path, run_script, call):
    assert run_script(EXIT_DURING.format(call=call), status=7) == "closed"
    with hashkv.open(path) as db:
        assert db["last"] == b"1000"


def test_a_finalizer_does_not_wait_for_a_compaction_that_exit_has_stopped(path, run_script):
    run_script(EXIT_DURING.format(call="db.compact(progress=linger)"), status=7)
    with hashkv.open(path) as db:
        assert db["last"] == b"1000"


@pytest.mark.parametrize("call", ["db.compact()", "next(keys, None)"])
def test_a_daemon_thread_leaves_no_lock_behind(run_script, call):
    output = run_script(f"""
        import sys, threading, time, types
        db = hashkv.open(path, mmap=False, segment_size="64KiB", compaction_rate="1MiB")
        db.pause_compaction()
        for _ in range(2):
            db.put_many((str(number), "value") for number in range(10_000))
        keys = db.scan()

        class Last:
            def __del__(self, db=db, keys=keys, sleep=time.sleep, write=sys.stdout.write):
                sleep(0.1)
                next(keys, None)
                db.close()
                write(str(db.closed))

        def forever():
            while True:
                {call}

        sys.modules["last"] = types.ModuleType("last")
        sys.modules["last"].last = Last()
        threading.Thread(target=forever, daemon=True).start()
    """)
    assert output == "True"
