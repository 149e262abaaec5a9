"""An application with everything on: workers, a consumer, a replicator and a standby."""

import os
import subprocess
import time
from pathlib import Path

from workload import SHAPES, WORKERS, contents, expected_contents, step_key

import hashkv

HERE = Path(__file__).parent


class Process:
    def __init__(self, command, log):
        self.command, self.log, self.running = [str(word) for word in command], log, None

    def start(self):
        with self.log.open("a") as log:
            self.running = subprocess.Popen(self.command, stdout=log, stderr=log)

    def check_alive(self):
        assert self.running is None or self.running.poll() is None, self.output()

    def kill(self):
        if self.running is not None:
            self.running.kill()
            self.running.wait()
            self.running = None

    def output(self):
        return self.log.read_text() if self.log.exists() else ""


class Application:
    """The store and the standby are on `disk`. Everything else is in `folder`."""

    def __init__(self, programs, disk, folder, shape_name, is_cache):
        self.programs, self.notes = programs, folder
        self.shape, self.is_cache = SHAPES[shape_name], is_cache
        self.store, self.standby = disk / "store", disk / "standby"
        self.replica, self.copy = folder / "replica", folder / "copy"
        self.key_file, self.copy_key_file = folder / "store.key", folder / "copy.key"

        python, command = programs / "python", programs / "hashkv"
        arguments = [self.store, self.key_file, shape_name]
        commands = {
            **{
                f"worker {worker}": [python, HERE / "worker.py", *arguments, worker, folder]
                for worker in range(WORKERS)
            },
            "consumer": [python, HERE / "consumer.py", *arguments, self.copy, self.copy_key_file],
            "replicator": [command, "replicate", self.store, self.replica],
            "standby": [command, "restore", self.replica, self.standby, "--follow"],
        }
        self.processes = {
            name: Process(words, folder / f"{name}.log") for name, words in commands.items()
        }
        self.workers = [self.processes[f"worker {worker}"] for worker in range(WORKERS)]

    def start(self):
        for key_file in self.key_file, self.copy_key_file:
            key_file.write_bytes(os.urandom(32))
        # The processes name no options, so all of these reach them as saved options.
        size = {"max_size": self.shape.max_size} if self.is_cache else {"segment_size": "2MiB"}
        hashkv.configure(
            self.store,
            key_file=self.key_file,
            shared=True,
            compression="zstd",
            ordered=True,
            keep_changes="1h",
            sync_interval="100ms",
            **size,
        )
        self.set_steps([0] * WORKERS)
        self.resume_writing()
        *others, standby = self.processes.values()
        for process in others:
            process.start()
        self.wait_until("the replica has a base", lambda: self.run("replica", self.replica) == 0)
        standby.start()

    def stop(self):
        for name, process in self.processes.items():
            process.kill()
            print(f"--- {name}\n{process.output()[-2000:]}")

    def run(self, *arguments):
        return subprocess.run([self.programs / "hashkv", *arguments], check=False).returncode

    def wait_until(self, what, condition):
        deadline = time.monotonic() + 120
        while not condition():
            for process in self.processes.values():
                process.check_alive()
            assert time.monotonic() < deadline, f"gave up waiting until {what}"
            time.sleep(0.05)

    def steps(self):
        """The last step that each worker has noted. It may have committed one more."""
        return [int((self.notes / f"step-{worker}").read_text()) for worker in range(WORKERS)]

    def set_steps(self, steps):
        for worker, step in enumerate(steps):
            (self.notes / f"step-{worker}").write_text(f"{step:20}")

    def wait_for_steps(self, count):
        goals = [step + count for step in self.steps()]
        self.wait_until(
            "every worker has made progress",
            lambda: all(step >= goal for step, goal in zip(self.steps(), goals, strict=True)),
        )

    def hold_writing(self):
        # A worker that has just been restarted may not have noted its last commit yet.
        self.wait_for_steps(2)
        (self.notes / "run").unlink()
        idle = [self.notes / f"idle-{worker}" for worker in range(WORKERS)]
        self.wait_until("the workers are idle", lambda: all(map(Path.exists, idle)))

    def resume_writing(self):
        (self.notes / "run").touch()

    def read(self, path, key_file=None):
        key_file = key_file or self.key_file
        with hashkv.open(path, key_file=key_file, read_only=True) as db, db.snapshot() as snapshot:
            return contents(self.shape, snapshot)

    def check_store(self):
        """Checks that the store has whole steps only, and every step that was acknowledged."""
        acknowledged = self.steps()
        found = self.read(self.store)
        for worker in range(WORKERS):
            own = {
                (name, key): value
                for (name, key), value in found.items()
                if key.split()[1 if name else -1] == b"%d" % worker
            }
            if ("", step_key(worker)) not in own:
                assert self.is_cache or (acknowledged[worker], own) == (0, {})
                continue
            step = int(own["", step_key(worker)])
            assert step >= acknowledged[worker]
            expected = expected_contents(self.shape, [0] * worker + [step])
            wrong = [place for place, value in own.items() if expected.get(place) != value]
            missing = [] if self.is_cache else [place for place in expected if place not in own]
            assert (wrong[:3], missing[:3]) == ([], []), (worker, step)
        return found

    def wait_for_copies(self):
        """Waits until the copy and the standby equal the idle store, and returns its contents."""
        found = {}

        def are_equal():
            found["store"] = self.read(self.store)
            try:
                standby = self.read(self.standby)
            except (hashkv.NoStoreError, hashkv.WrongKeyError):
                # The standby has not got the store yet, or its new key.
                return False
            return found["store"] == standby == self.read(self.copy, self.copy_key_file)

        self.wait_until("the copies equal the store", are_equal)
        return found["store"]
