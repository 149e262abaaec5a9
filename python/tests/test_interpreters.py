"""hashkv works fully in the first interpreter that imports it, and any other is refused."""

import subprocess
import sys
import textwrap

import pytest

# Each step works only if the native module uses the Python classes from the current import.
USE = """
import hashkv, threading

def use():
    with hashkv.open(path) as db:
        runs = []
        def conflict_once(txn):
            runs.append(txn.get("n"))
            if len(runs) == 1:
                db["n"] = "other"
            txn["n"] = "mine"
        db.transact(conflict_once)
        db.compact()
        assert isinstance(db.stats(), hashkv.Stats)
        try:
            hashkv.open(path)
        except hashkv.LockedError:
            print("works", flush=True)
    # This store is closed by its destructor.
    hashkv.open(path)["n"] = "last"

use()
thread = threading.Thread(target=use)
thread.start()
thread.join()
"""
WORKS = ["works"] * 2
TRY_TO_IMPORT = """
for attempt in range(2):
    try:
        import hashkv
    except ImportError as error:
        print("refused" if "WSGIApplicationGroup %{GLOBAL}" in str(error) else error, flush=True)
"""
REFUSED = ["refused"] * 2


@pytest.fixture
def run(path):
    """Runs pieces of code in one process, and returns the lines of its output."""

    def run(*pieces):
        script = "\n".join([f"path = {str(path)!r}", *pieces])
        result = subprocess.run(
            [sys.executable, "-c", script], capture_output=True, text=True, timeout=60
        )
        assert (result.returncode, result.stderr) == (0, "")
        return result.stdout.splitlines()

    return run


@pytest.fixture
def in_subinterpreter(path):
    """Wraps code so that it runs in a subinterpreter that shares the GIL, as mod_wsgi's do."""
    pytest.importorskip("_testcapi", reason="this build of CPython lacks its test modules")

    def wrap(code):
        code = f"path = {str(path)!r}\n{code}"
        return f"import _testcapi\nassert _testcapi.run_in_subinterp({code!r}) == 0"

    return wrap


def test_a_second_interpreter_is_refused_and_the_first_still_works(run, in_subinterpreter):
    assert run("import hashkv", in_subinterpreter(TRY_TO_IMPORT), USE) == REFUSED + WORKS


def test_a_subinterpreter_can_be_the_first_to_import(run, in_subinterpreter):
    pieces = in_subinterpreter(USE), in_subinterpreter(TRY_TO_IMPORT), TRY_TO_IMPORT
    assert run(*pieces) == WORKS + REFUSED + REFUSED


@pytest.mark.skipif(sys.version_info < (3, 14), reason="needs concurrent.interpreters")
def test_an_isolated_interpreter_is_refused_and_the_main_one_still_works(run):
    isolated = f"""
        from concurrent import interpreters
        other = interpreters.create()
        other.exec({TRY_TO_IMPORT!r})
        other.close()
    """
    assert run(textwrap.dedent(isolated), USE) == REFUSED + WORKS


@pytest.mark.parametrize("prefix", ["hashkv", "hashkv._errors", "hashkv._native"])
def test_the_package_may_be_imported_again(run, prefix):
    forget = f"""
        import sys
        for name in list(sys.modules):
            if name == "hashkv" or name.startswith({prefix!r}):
                del sys.modules[name]
    """
    assert run(USE, textwrap.dedent(forget), USE) == WORKS + WORKS
