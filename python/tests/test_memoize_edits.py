"""Editing a value that a function refers to invalidates its entries, or else causes a warning."""

import os
import subprocess
import sys
import types

import pytest

import hashkv

PRELUDE = """
import array, collections, dataclasses, datetime, decimal, enum, fractions, functools, io
import itertools, logging, operator, pathlib, random, re, sqlite3, sys, threading, types
import hashkv, numpy

class Plain:
    def __init__(self, content):
        self.content = content

class Slotted:
    __slots__ = ["content"]
    __init__ = Plain.__init__

class Decorator(Plain):
    def __call__(self, function):
        return functools.update_wrapper(Wrapper(self.content), function)

class Wrapper(Plain):
    def __call__(self):
        return self.__wrapped__()
    def __get__(self, instance, owner):
        return self

class Tags(set):
    pass

Record = dataclasses.make_dataclass("Record", ["content"])

def decorator(setting):
    return lambda function: functools.wraps(function)(lambda: (setting, function())[1])
"""
# The places in which a function may hold VALUE.
PLACES = {
    "default": "def function(setting=VALUE): pass",
    "keyword": "def function(*, setting=VALUE): pass",
    "decorator": "@decorator(VALUE)\ndef function(): pass",
    "decorator object": "@Decorator(VALUE)\ndef function(): pass",
    "partial": "def function(helper=functools.partial(print, end=VALUE)): pass",
    "attribute": "def function(): pass\nfunction.setting = VALUE",
    "class constant": "class Rules: setting = VALUE\ndef function(rules=Rules): pass",
    "key function": "def function(): pass\nkey = lambda setting=VALUE: None",
    "argument": "@dataclasses.dataclass\nclass Rules: setting = [VALUE]\n"
    "def function(): pass\nkey = lambda: Rules()",
    "notebook": "del __file__\nsetting = VALUE\ndef function(): setting",
}
# Values that can be fingerprinted. Each test replaces $ with 1, and then with 2 as the edit.
FINGERPRINTED = [
    "re.compile('$')",
    "re.compile('a', re.I * ($ - 1)).match",
    "array.array('i', [$])",
    "bytearray([$])",
    "memoryview(b'$')",
    "numpy.array([0] * 2000 + [$] + [0] * 2000)",
    "numpy.zeros(4).reshape($, -1)",
    "numpy.arange(8)[$::2]",
    "numpy.array([Plain($)])",
    "numpy.ma.array([1, 2], mask=[$ - 1, 0])",
    "numpy.float32($)",
    "numpy.dtype('i$')",
    "(numpy.sin, numpy.cos)[$ - 1]",
    "(numpy.mean, numpy.sum)[$ - 1]",
    "numpy.random.default_rng($)",
    "random.Random($)",
    "fractions.Fraction($, 3)",
    "decimal.Decimal($)",
    "decimal.Context(prec=$)",
    "datetime.datetime(2000, 1, $)",
    "datetime.timezone(datetime.timedelta(hours=$))",
    "pathlib.Path('$')",
    "pathlib.PureWindowsPath('$')",
    "enum.Enum('Rule', {'ONLY': re.compile('$')}).ONLY",
    "{re.compile('a'), re.compile('$')}",
    "Tags('abcdef$')",
    "collections.Counter(a=$)",
    "collections.deque([], $)",
    "collections.defaultdict(lambda: $)",
    "types.MappingProxyType({'a': $})",
    "types.SimpleNamespace(a=$)",
    "operator.itemgetter($)",
    "($).__add__",
    "itertools.count($)",
    "io.StringIO('$')",
    "Plain($)",
    "Slotted($)",
    "Record(re.compile('$'))",
]
CANNOT_FINGERPRINT = ["(each for each in [$])", "itertools.repeat($)", "Plain({'a': $}.keys())"]
IGNORED = [
    "threading.Lock()",
    "threading.Semaphore($)",
    "threading.local()",
    "logging.getLogger('$')",
    "object()",
    "sys.stderr",
    "random.random",
]


@pytest.fixture
def load_and_call(db, tmp_path, monkeypatch):
    """Loads a version of a module, calls its function, and returns whether the function ran."""
    file = tmp_path / "report.py"
    file.touch()

    def run(place, value, number):
        module = types.ModuleType("report")
        module.__file__, module.key = str(file), lambda: None
        monkeypatch.setitem(sys.modules, "report", module)
        exec(PRELUDE, vars(module))
        exec(PLACES[place].replace("VALUE", value.replace("$", str(number))), vars(module))
        memoized = hashkv.memoize(db, key=module.key)(module.function)
        memoized()
        return memoized.cache_info().misses == 1

    return run


@pytest.mark.parametrize("place", PLACES)
def test_an_edit_causes_a_miss_and_undoing_it_finds_the_old_entry(load_and_call, place):
    for value in FINGERPRINTED:
        assert [load_and_call(place, value, number) for number in (1, 2, 1)] == [
            True,
            True,
            False,
        ], value


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize("value", CANNOT_FINGERPRINT)
def test_an_object_that_cannot_be_fingerprinted_causes_a_warning(load_and_call, place, value):
    with pytest.warns(RuntimeWarning, match="memoize: .*cannot fingerprint.*; give") as caught:
        load_and_call(place, value, 1)
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize("value", IGNORED)
def test_locks_and_similar_objects_are_ignored_without_a_warning(load_and_call, value):
    assert [load_and_call("decorator", value, number) for number in (1, 2)] == [True, False]


def test_another_process_finds_the_entry(path, tmp_path):
    script = tmp_path / "report.py"
    values = ", ".join(FINGERPRINTED).replace("$", "1")
    script.write_text(
        f"{PRELUDE}\n@hashkv.memoize(hashkv.open(sys.argv[1]))\n@decorator([{values}])\n"
        "def function(): print('ran')\nfunction()"
    )
    outputs = [
        subprocess.check_output(
            [sys.executable, "-W", "error", script, path],
            env={**os.environ, "PYTHONHASHSEED": seed},
        )
        for seed in "12"
    ]
    assert outputs == [b"ran\n", b""]


@pytest.mark.skipif(sys.version_info < (3, 14), reason="annotations are evaluated at once")
def test_an_annotation_may_use_an_undefined_name(db):
    variables = {"__name__": "report"}
    exec("def double(number: OnlyForTypeCheckers): return 2 * number", variables)
    assert hashkv.memoize(db)(variables["double"])(2) == 4


def test_moving_an_annotated_class_to_another_line_keeps_the_entry(load_and_call, monkeypatch):
    text = "@dataclasses.dataclass\nclass Query: name: str\ndef function(query=Query('a')): pass"
    monkeypatch.setitem(PLACES, "first", text)
    monkeypatch.setitem(PLACES, "moved", "\n" + text)
    assert [load_and_call(place, "", 1) for place in ("first", "moved")] == [True, False]
