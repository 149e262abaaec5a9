"""Two calls share an entry only if the function cannot tell them apart."""

import collections
import dataclasses
import enum
import functools
import itertools
import os
import random
import subprocess
import sys
import threading
from datetime import UTC, date, datetime, timedelta, timezone, tzinfo
from decimal import Decimal
from fractions import Fraction
from pathlib import Path, PurePath

import numpy
import pytest

import hashkv


@dataclasses.dataclass
class Box:
    content: object
    secret: dataclasses.InitVar[object] = None

    def __post_init__(self, secret):
        self.kept = secret


class Zone(tzinfo):
    def __init__(self, hours):
        self.utcoffset = lambda _: timedelta(hours=hours)
        self.dst = self.tzname = lambda _: None

    def __repr__(self):
        return "Zone"


PAIRS = [collections.namedtuple("Pair", fields) for fields in ("x y", "y x")]
DICTS = dict, collections.OrderedDict
NAN = float("nan")
# All of these must get different entries, although many compare equal or have the same repr.
LEAVES = [
    *(None, False, True, 0, 1, 0.0, -0.0, 1.0, NAN, -NAN, 1 + 0j, complex(1, -0.0), 10**5000),
    *(
        "",
        "1",
        b"1",
        "1,1",
        "'",
        "None",
        "list()",
        "#0",
        "\ud800",
        "\\ud800",
        range(0),
        range(1, 1),
    ),
    *(Decimal(1), Decimal("1.0"), Path("1"), PurePath("1"), date(2000, 1, 1)),
    *(datetime(2000, 1, 1, fold=fold) for fold in (0, 1)),
    *(datetime(2000, 1, 1, tzinfo=zone) for zone in (UTC, timezone(timedelta(), "Z"))),
    *(datetime(2000, 1, 1, tzinfo=Zone(hours)) for hours in (1, 2)),
    *(kind("Colour", name)(1) for kind in (enum.Enum, enum.IntEnum) for name in ("RED", "BLUE")),
    *(Fraction(1), Fraction(1, 2), Fraction(1, 10**5000)),
    *(numpy.dtype(code).type(1) for code in "?bBilqefdgFDG"),
    *(numpy.float32(number) for number in (0.0, -0.0, NAN)),
    numpy.longdouble(1) + numpy.finfo(numpy.longdouble).eps,
    *(numpy.str_(""), numpy.str_("\0"), numpy.str_("1"), numpy.bytes_(b"1")),
    *(kind(1, unit) for kind in (numpy.datetime64, numpy.timedelta64) for unit in "sD"),
]


def generate(rng, leaves, depth, made):
    """Builds a nested value from few leaves, so that nearly identical values are common."""
    if depth == 0 or rng.random() < 0.25:
        return rng.choice(made if made and rng.random() < 0.3 else leaves)
    first, second = parts = [generate(rng, leaves, depth - 1, made) for _ in range(2)]
    count = rng.randrange(3)
    keys = rng.sample(leaves, count)
    value = rng.choice(
        [
            *(kind(parts[:count]) for kind in (list, tuple)),
            *(kind(keys) for kind in (set, frozenset)),
            *(kind(zip(keys, parts, strict=False)) for kind in DICTS),
            Box(first, second),
            rng.choice(PAIRS)(first, second),
        ]
    )
    made.append(value)
    return value


def observe(value, seen):
    """Returns all that a function can observe in a value, except the order of a set or dict."""
    kind = type(value)
    if kind in (list, set, Box, *DICTS):
        if id(value) in seen:
            return ["again", seen.index(id(value))]
        seen.append(id(value))
    if kind in (set, frozenset):
        return [id(kind), sorted(observe(member, seen) for member in value)]
    if kind in (list, tuple, Box, *DICTS, *PAIRS):
        parts = vars(value).values() if kind is Box else value
        if kind in DICTS:
            keys = sorted(value, key=lambda key: observe(key, [])) if kind is dict else value
            parts = [(key, value[key]) for key in keys]
        return [id(kind), [observe(part, seen) for part in parts]]
    if kind is str:
        return [id(kind), value]
    return [next(number for number, leaf in enumerate(LEAVES) if leaf is value)]


def test_calls_share_an_entry_if_and_only_if_their_arguments_are_indistinguishable(db):
    seed = int(os.environ.get("HASHKV_SEED") or random.randrange(1 << 32))
    print(f"HASHKV_SEED={seed}")
    rng, runs, distinct = random.Random(seed), [], set()

    @hashkv.memoize(db)
    def describe(*args, **kwargs):
        runs.append(None)
        return repr(observe((args, [*kwargs.items()]), []))

    calls = [((leaf,), {}) for leaf in LEAVES]
    for _ in range(60):
        start = rng.randrange(len(LEAVES) - 1)
        for _ in range(100):
            leaves, made = LEAVES[start : start + 2], []
            names = rng.sample("ab", rng.randrange(3))
            values = [generate(rng, leaves, rng.randrange(3), made) for _ in range(2)]
            calls.append((tuple(values[len(names) :]), dict(zip(names, values, strict=False))))
    for args, kwargs in calls:
        distinct.add(expected := repr(observe((args, [*kwargs.items()]), [])))
        assert describe(*args, **kwargs) == expected
    assert len(runs) == len(distinct) < len(calls)


def test_dict_order_matters_only_with_an_ordered_dict_or_a_key_function(db):
    def first(table):
        return next(iter(table))

    tables = {"a": 1, "b": 2}, {"b": 2, "a": 1}
    plain, keyed = hashkv.memoize(db)(first), hashkv.memoize(db, key=lambda t: [*t.items()])(first)
    assert [plain(table) for table in tables] == ["a", "a"]
    assert [plain(collections.OrderedDict(table)) for table in tables] == ["a", "b"]
    assert [keyed(table) for table in tables] == ["a", "b"]


def test_positional_keyword_and_default_arguments_share_an_entry(db):
    numbers = itertools.count()

    @hashkv.memoize(db)
    def number(first, second=2):
        """Counts its calls."""
        return next(numbers)

    assert number(1) == number(1, 2) == number(second=2, first=1) == 0
    assert number.__doc__ == "Counts its calls."
    cyclic = []
    cyclic.append(cyclic)
    assert number(cyclic) == number(cyclic) == 1


@pytest.mark.parametrize(
    "argument",
    [
        object(),
        type("Text", (str,), {})(),
        collections.Counter(),
        numpy.ones(1),
        type("Metres", (numpy.float64,), {})(),
        dataclasses.make_dataclass("Items", [], bases=(list,))(),
        Box(1, secret=object()),
    ],
    ids=lambda argument: type(argument).__name__,
)
def test_unsupported_argument_types_are_refused(db, argument):
    with pytest.raises(TypeError, match=r"argument of type \w+; give a key="):
        hashkv.memoize(db, name="any")(lambda value: 1)([argument])


def test_equal_numpy_scalars_share_an_entry(db):
    show = hashkv.memoize(db, name="show")(str)
    for code in "?ifdgG":
        assert show(numpy.ones(3, code).max()) == show(numpy.dtype(code).type(1))
    assert len(db) == 6


def test_numpy_records_are_identified_by_their_fields(db):
    show = hashkv.memoize(db, name="show")(lambda row: f"{row.dtype} {row}")
    rows = [numpy.array([(n,)], dtype=[(name, "i4")])[0] for name in "xy" for n in (1, 2, 1)]
    assert [show(row) for row in rows] == [f"{row.dtype} {row}" for row in rows]
    assert len(db) == 4


def test_numpy_is_not_imported(run_script):
    script = """
        import fractions, re, sys
        @hashkv.memoize(hashkv.open(path), key=lambda number: number)
        def show(number, pattern=re.compile("a")):
            return str(number)
        print(show(fractions.Fraction(1, 3)), "numpy" in sys.modules)
    """
    assert run_script(script) == "1/3 False"


def test_anonymous_callables_need_the_name_argument(db):
    for function in lambda: 1, Path().exists, functools.partial(int, "1"):
        with pytest.raises(TypeError, match="name="):
            hashkv.memoize(db)(function)


def closure(value):
    def function():
        return str(value)

    return function


def with_default(value):
    def function(*, value=value):
        return str(value)

    return function


def wrapped(value):
    return functools.wraps(closure)(closure(value))


def with_an_inner_function(value):
    inner = closure(value)

    def function():
        return inner()

    return function


def in_a_notebook(value):
    variables = {"__name__": "__main__", "setting": str(value)}
    exec("def helper(): return setting\ndef function(): return helper()", variables)
    return variables["function"]


def redefined(value):
    variables = dict(globals())
    exec(f"def function(): return {str(value)!r}", variables)
    return variables["function"]


def with_a_class(value):
    @dataclasses.dataclass
    class Setting:
        def show(self):
            return str(value)

    setting = Setting()

    def function():
        return setting.show()

    return function


def with_an_attribute(value):
    def function():
        return str(function.value)

    function.value = value
    return function


@pytest.mark.parametrize(
    "make",
    [
        *(
            closure,
            with_default,
            wrapped,
            with_an_inner_function,
            in_a_notebook,
            redefined,
            with_a_class,
        ),
        with_an_attribute,
        lambda value: functools.cache(closure(value)),
        lambda value: functools.wraps(closure)(functools.partial(str, value)),
        lambda value: str(value).strip,
    ],
)
def test_different_functions_with_the_same_name_have_separate_entries(db, make):
    def call(value):
        return hashkv.memoize(db, key=lambda: None)(make(value))()

    values = [1, 1.0, [1], [2], threading.Lock(), threading.Lock()]
    assert [call(value) for value in values] == [str(value) for value in values]
    assert call(1) == "1"
    assert len(db) == len(values)


def test_different_classes_with_the_same_name_have_separate_entries(db):
    def make(setting):
        return dataclasses.make_dataclass("Unit", [], namespace={"setting": setting}, frozen=True)

    @hashkv.memoize(db)
    def show(unit):
        return str(unit.setting)

    settings = [1, 2, threading.Lock(), threading.Lock(), 1]
    assert [show(make(setting)()) for setting in settings] == [str(each) for each in settings]
    assert len(db) == 4


def test_a_closure_variable_assigned_after_the_definition_is_part_of_the_key(db):
    def make(number):
        @hashkv.memoize(db)
        def power(exponent):
            return base * power(exponent - 1) if exponent else 1

        base = number
        return power

    assert [make(base)(2) for base in (2, 3, 2)] == [4, 9, 4]
    assert len(db) == 6


def test_a_wrapper_does_not_use_the_defaults_of_the_wrapped_function(db):
    def scale(number, factor=1):
        return number * factor

    @hashkv.memoize(db)
    @functools.wraps(scale)
    def tenfold(number, **options):
        return scale(number, **{"factor": 10, **options})

    assert (tenfold(2), tenfold(2, factor=1)) == (20, 2)


def test_a_different_key_function_or_codec_has_separate_entries(db):
    def join(first, second):
        return first + second

    assert hashkv.memoize(db, key=lambda first, second: first)(join)("a", "b") == "ab"
    assert hashkv.memoize(db, key=lambda first, second: second)(join)("b", "a") == "ba"
    for codec in hashkv.JSON, hashkv.TEXT, hashkv.PICKLE:
        assert hashkv.memoize(db, codec=codec)(join)("a", "b") == "ab"


def test_the_keys_of_a_named_function_are_stable_across_releases(db):
    hashkv.memoize(db, name="sum")(lambda b, a: 0)([1, "x"], (2.5, {None}))
    assert list(db) == [b"sum:76719250dfefa60552a0fe5ce5ddc8f96eae5633229fb0f84f41e3ef5baf796b"]


SCRIPT = """
import dataclasses, enum, functools, multiprocessing, sys, threading, hashkv

def locked(function, lock=threading.Lock()):
    @functools.wraps(function)
    def wrapper(*args):
        with lock:
            return function(*args)
    return wrapper

@dataclasses.dataclass(frozen=True)
class Day:
    kind: enum.Enum

@hashkv.memoize(hashkv.open(sys.argv[1], shared=True))
@locked
def load(days):
    print("computed", end=" ")
    return __file__ if "a" in {"a", "b", "c"} else None

DAYS = {Day(kind) for kind in enum.Enum("Kind", "WORK REST FEAST")}
if __name__ == "__main__":
    print(load(DAYS), flush=True)
    worker = multiprocessing.get_context("spawn").Process(target=exec, args=[sys.argv[2]])
    worker.start()
"""


def test_scripts_have_separate_entries_and_reuse_them_on_the_next_run(path, tmp_path):
    def run(script, text):
        script.write_text(text)
        in_worker = "import __mp_main__ as main; main.load(main.DAYS)"
        return subprocess.check_output([sys.executable, script, path, in_worker], text=True).strip()

    sales, users = tmp_path / "sales.py", tmp_path / "users.py"
    assert run(sales, SCRIPT) == f"computed {sales}"
    assert run(users, SCRIPT) == f"computed {users}"
    assert run(sales, "# Lines move.\n" + SCRIPT) == str(sales)
