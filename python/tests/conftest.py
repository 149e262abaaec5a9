import contextlib
import subprocess
import sys
import textwrap

import pytest

import hashkv


@pytest.fixture
def path(tmp_path):
    return tmp_path / "store"


@pytest.fixture
def db(path):
    with hashkv.open(path) as store:
        yield store


@pytest.fixture
def db_with_garbage(path):
    """A store with many small segments, half garbage. The value of key n is str(n) * 100."""
    with hashkv.open(path, segment_size="16KiB", auto_compact=False) as store:
        for number in range(500):
            store[str(number)] = "garbage" * 50
            store[str(number)] = str(number) * 100
        yield store


@pytest.fixture
def run_script(path):
    """Runs code in a new interpreter that has `hashkv` and `path`, and returns its output."""

    def run(code, status=0):
        script = f"import hashkv\npath = {str(path)!r}\n{textwrap.dedent(code)}"
        result = subprocess.run(
            [sys.executable, "-c", script], capture_output=True, text=True, timeout=60
        )
        assert (result.returncode, result.stderr) == (status, "")
        return result.stdout.strip()

    return run


@pytest.fixture
def start_script(path):
    """Like `run_script`, but returns the running process, which is killed when the test ends."""
    with contextlib.ExitStack() as stack:

        def start(code):
            script = f"import hashkv\npath = {str(path)!r}\n{textwrap.dedent(code)}"
            command = [sys.executable, "-u", "-c", script]
            process = stack.enter_context(
                subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
            )
            stack.callback(process.kill)
            return process

        yield start
