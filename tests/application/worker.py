"""Usage: worker.py STORE KEY_FILE SHAPE WORKER NOTES

Commits steps for as long as the file NOTES/run exists. It notes its last committed step in
NOTES/step-WORKER, continues from there after a restart, and prints each refusal for lack of space.
"""

import os
import sys
import time
from pathlib import Path

from workload import SESSIONS, SHAPES, step_key, writes_of_step

import hashkv


def commit_step(db, shape, worker, step):
    writes = writes_of_step(shape, worker, step)

    def apply(transaction):
        # Nobody else writes this key, so it can be absent only if it is new or has been evicted.
        last_step = transaction.get(step_key(worker))
        assert last_step is None or int(last_step) in (step - 1, step), (last_step, step)
        transaction[step_key(worker)] = str(step)
        for name, key, value in writes:
            if value is None:
                transaction.namespace(name).delete(key)
            else:
                transaction.namespace(name).put(key, value)

    db.namespace(SESSIONS).put(f"{worker} {step}", "a visitor", ttl=0.2)
    db.transact(apply)


def main(store, key_file, shape, worker, notes):
    db = hashkv.open(store, key_file=key_file, create=False)
    note = os.open(Path(notes, f"step-{worker}"), os.O_RDWR)
    step = int(os.read(note, 20))
    idle = Path(notes, f"idle-{worker}")
    while True:
        idle.unlink(missing_ok=True)
        while Path(notes, "run").exists():
            try:
                commit_step(db, SHAPES[shape], int(worker), step + 1)
            except hashkv.DiskFullError:
                print("the disk is full", flush=True)
            else:
                step += 1
                os.pwrite(note, b"%20d" % step, 0)
            time.sleep(0.02)
        idle.touch()
        while not Path(notes, "run").exists():
            time.sleep(0.02)


if __name__ == "__main__":
    main(*sys.argv[1:])
