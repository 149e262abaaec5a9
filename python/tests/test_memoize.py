"""What `memoize` stores and returns, and how it handles a failed read or write of an entry."""

import asyncio
import collections
import enum
import json
import multiprocessing
import time
import warnings

import numpy
import pytest

import hashkv

Point = collections.namedtuple("Point", "x y")
Level = enum.IntEnum("Level", "LOW")


def test_an_entry_expires_after_the_ttl(db):
    numbers = iter(range(10))
    brief = hashkv.memoize(db, ttl=0.01, name="brief")(lambda: next(numbers))
    assert brief() == 0
    time.sleep(0.05)
    assert brief() == 1


def test_a_coroutine_can_be_memoized_with_a_key_function(db):
    @hashkv.memoize(db, key=lambda connection, user: user, codec=hashkv.PICKLE)
    async def fetch(connection, user):
        return {user, next(connection)}

    connection = iter(range(10))
    users = ["ann", "ann", "bob"]
    results = [asyncio.run(fetch(connection, user)) for user in users]
    assert results == [{"ann", 0}, {"ann", 0}, {"bob", 1}]


def test_an_entry_outlives_the_process(run_script):
    script = """
        @hashkv.memoize(hashkv.open(path))
        def size(words):
            print("computed")
            return len(words)
        print(size(set("abcdefgh")))
    """
    assert [run_script(script), run_script(script)] == ["computed\n8", "8"]


def test_a_bad_ttl_is_refused_at_once(db):
    with pytest.raises(hashkv.InvalidArgumentError, match="ttl"):
        hashkv.memoize(db, ttl=-1)


@pytest.mark.parametrize(
    ("result", "returned", "change"),
    [
        ((1, 2), [1, 2], "tuple into list"),
        ([{"a": [Point(1, 2)]}], [{"a": [[1, 2]]}], "Point into list"),
        ({1: "a"}, {"1": "a"}, "key of type int"),
        ({"a": {None: 1}}, {"a": {"null": 1}}, "key of type NoneType"),
        ({1: "int", "1": "str"}, {"1": "str"}, "different length"),
        (collections.Counter("aa"), {"a": 2}, "Counter into dict"),
        ([Level.LOW], [1], "Level into int"),
        (numpy.float64(1), 1.0, "float64 into float"),
        ("\ud83d\ude00", "\U0001f600", "one str into another"),
    ],
    ids=ascii,
)
def test_a_result_that_the_codec_changes_causes_a_warning(db, result, returned, change):
    cached = hashkv.memoize(db, name="result")(lambda: result)
    with pytest.warns(RuntimeWarning, match=f"{change}.*codec=hashkv.PICKLE") as caught:
        assert repr(cached()) == repr(cached()) == repr(returned)
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize(
    ("codec", "result"),
    [
        (hashkv.JSON, None),
        (hashkv.JSON, {"b": [1, 1.0, -0.0, True], "a": {}}),
        (hashkv.PICKLE, {1: (2, float("nan"))}),
        (hashkv.Codec(repr, float), float("nan")),
        (hashkv.Codec(numpy.ndarray.tobytes, numpy.frombuffer), numpy.ones(3)),
        (hashkv.Codec(lambda value: json.dumps(value, sort_keys=True), json.loads), {"a": 1}),
    ],
)
def test_a_result_that_the_codec_preserves_causes_no_warning(db, codec, result):
    results = iter([result])

    @hashkv.memoize(db, codec=codec)
    def once():
        return next(results)

    assert repr(once()) == repr(once()) == repr(result)


@pytest.mark.parametrize("result", [b"raw", {1}, float("inf")])
def test_a_result_that_cannot_be_encoded_is_returned_but_not_cached(db, result):
    with pytest.warns(RuntimeWarning, match="not kept; give it a codec="):
        assert hashkv.memoize(db, name="result")(lambda: result)() is result
    assert not db


def test_an_entry_that_cannot_be_decoded_is_replaced(db):
    results = iter(["first", "second"])

    @hashkv.memoize(db, codec=hashkv.PICKLE)
    async def fetch():
        return next(results)

    asyncio.run(fetch())
    [key] = db
    db[key] = b"cgone\nClass\n."
    with pytest.warns(RuntimeWarning, match="fetch: an entry cannot be read.*ModuleNotFound"):
        assert asyncio.run(fetch()) == asyncio.run(fetch()) == "second"


def test_a_damaged_entry_is_recomputed_with_a_warning(db, path):
    text = hashkv.memoize(db, name="text")(lambda: "MARKER")
    text()
    db.sync()
    [log] = path.glob("*.log")
    with log.open("r+b") as file:
        file.seek(file.read(4096).index(b"MARKER"))
        file.write(b"X")
    with pytest.warns(RuntimeWarning, match="CorruptionError"):
        assert text() == "MARKER"


def test_the_function_runs_with_a_warning_if_the_store_is_closed(db):
    square = hashkv.memoize(db, name="square")(lambda x: x * x)
    db.close()
    with pytest.warns(RuntimeWarning, match="ClosedError"):
        assert square(3) == 9
    with warnings.catch_warnings(action="error"), pytest.raises(hashkv.ClosedError):
        square(3)


@pytest.mark.filterwarnings("ignore:.*multi-threaded, use of fork:DeprecationWarning")
def test_a_read_only_forked_worker_reads_hits_and_computes_misses(db):
    numbers = iter(range(10))

    @hashkv.memoize(db)
    def number(name):
        return next(numbers)

    def work():
        assert number("kept") == 0
        with pytest.warns(RuntimeWarning, match="cannot be written.*shared"):
            assert number("new") == 1

    number("kept")
    worker = multiprocessing.get_context("fork").Process(target=work)
    worker.start()
    worker.join()
    assert worker.exitcode == 0


def test_an_exception_from_the_function_propagates_and_is_not_cached(db):
    with pytest.raises(hashkv.ConflictError):
        hashkv.memoize(db, name="fail")(fail)()
    assert not db


def fail():
    raise hashkv.ConflictError


def test_invalidate_removes_the_entry_of_one_call(db):
    numbers = iter(range(10))

    @hashkv.memoize(db)
    def number(name, unit="m"):
        return next(numbers)

    assert (number("a"), number("b")) == (0, 1)
    assert [number.invalidate(unit="m", name="a"), number.invalidate("a")] == [True, False]
    assert (number("a"), number("b")) == (2, 1)


def test_cache_info_and_cache_clear_apply_to_one_function(db):
    short, long = (hashkv.memoize(db, name=name)(lambda n: n) for name in ("a", "a:b"))
    db["a:mine"] = "kept"
    for number in [*range(1500), 0, 0]:
        short(number)
    long(0)
    assert short.cache_info()._asdict() == {
        "hits": 2,
        "misses": 1500,
        "maxsize": None,
        "currsize": 1500,
    }
    short.cache_clear()
    assert (short.cache_info(), long.cache_info()) == ((0, 0, None, 0), (0, 1, None, 1))
    assert len(db) == 2
