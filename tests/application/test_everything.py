"""Every feature at once, through the events that a service meets in production."""

import errno
import itertools
import os
import signal
import time

import pytest
from application import Application
from workload import SECRET, SESSIONS, SHAPES

import hashkv

EVERY_CASE = list(itertools.product(["ext4", "xfs"], SHAPES, ["store", "cache"]))
QUICK_CASES = [
    ("ext4", "ordinary", "store"),
    ("xfs", "large values", "store"),
    ("ext4", "many namespaces", "cache"),
    ("xfs", "long keys", "cache"),
]


@pytest.fixture
def app(programs, disk, tmp_path, shape, use):
    app = Application(programs, disk, tmp_path, shape, use == "cache")
    try:
        app.start()
        yield app
    finally:
        app.stop()


def pause_and_kill_each_process(app):
    for process in app.processes.values():
        process.running.send_signal(signal.SIGSTOP)
        time.sleep(0.3)
        # A reader must not have to wait, even if a worker was stopped during its commit.
        app.check_store()
        process.running.send_signal(signal.SIGCONT)
        app.wait_for_steps(2)
        process.check_alive()
        process.kill()
        process.start()
        app.wait_for_steps(2)


def choose_a_moment(app):
    """Returns a moment, and the contents of the store at that moment. The workers must be idle."""
    # A cache may still evict after the last write, so read the store on both sides of the moment.
    for _ in range(10):
        contents = app.wait_for_copies()
        time.sleep(0.1)
        moment = time.time()
        time.sleep(0.1)
        if app.read(app.store) == contents:
            return moment, contents
        assert app.is_cache
    pytest.fail("the store keeps changing while nothing writes to it")


def change_the_key(app):
    old, new = app.notes / "old.key", app.notes / "new.key"
    old.write_bytes(app.key_file.read_bytes())
    new.write_bytes(os.urandom(32))
    assert app.run("rekey", app.store, "-o", f"key_file={old}", "--new-key-file", new) == 0
    new.replace(app.key_file)
    app.wait_for_steps(2)
    with pytest.raises(hashkv.WrongKeyError):
        app.read(app.store, old)
    return old


def take_free_space(filler):
    with filler.open("ab") as file:
        chunk = 256 << 20
        while chunk >= 4096:
            try:
                os.posix_fallocate(file.fileno(), os.fstat(file.fileno()).st_size, chunk)
            except OSError as error:
                if error.errno != errno.ENOSPC:
                    raise
                chunk //= 4


def fill_the_disk(app, filler):
    def is_refused():
        # The store frees what it can before it refuses a write.
        take_free_space(filler)
        return any("the disk is full" in worker.output() for worker in app.workers)

    app.wait_until("a write is refused", is_refused)
    app.check_store()
    filler.unlink()
    app.wait_for_steps(5)


def restore_in_place(app, moment, steps, contents_then):
    for worker in app.workers:
        worker.kill()
    assert app.run("restore", app.replica, app.store, "--at", f"@{moment}", "--yes") == 0
    assert app.read(app.store) == contents_then
    app.set_steps(steps)
    for worker in app.workers:
        worker.start()
    app.resume_writing()


def check_files(app):
    for folder in app.store, app.standby:
        report = hashkv.verify(folder, key_file=app.key_file)
        assert report.is_sound, report
    for folder in app.store, app.standby, app.replica:
        for path in filter(os.path.isfile, folder.rglob("*")):
            assert SECRET.encode() not in path.read_bytes(), path
    with hashkv.open(app.store, key_file=app.key_file, read_only=True) as db:
        app.wait_until("the sessions have expired", lambda: not list(db.namespace(SESSIONS)))
        stats = db.stats()
    if app.is_cache:
        assert stats.totals.evictions > 0
        size = sum(path.stat().st_blocks * 512 for path in app.store.iterdir())
        assert size - stats.change_bytes <= 1.1 * app.shape.max_size


@pytest.mark.parametrize(
    ("file_system", "shape", "use"), EVERY_CASE if os.environ.get("HASHKV_SOAK") else QUICK_CASES
)
def test_an_application_with_everything_on(app, disk):
    # Each worker writes all its keys once, so that overwrites, compaction and eviction have begun.
    app.wait_for_steps(app.shape.keys_per_worker // app.shape.writes_per_step + 5)
    pause_and_kill_each_process(app)

    app.hold_writing()
    moment, contents_then = choose_a_moment(app)
    steps_then = app.steps()
    assert "starting" not in app.processes["consumer"].output().partition("\n")[2]
    app.resume_writing()

    old_key_file = change_the_key(app)
    fill_the_disk(app, disk / "filler")
    app.hold_writing()
    app.check_store()
    app.wait_for_copies()

    restore_in_place(app, moment, steps_then, contents_then)
    with pytest.raises(hashkv.WrongKeyError):
        app.read(app.store, old_key_file)
    app.hold_writing()
    app.check_store()
    app.wait_for_copies()
    for process in app.processes.values():
        process.check_alive()
        process.kill()
    check_files(app)
