"""Text that stands for arguments and functions, and is the same in every process.

Whatever a function could tell apart is spelled differently, but for the order of a plain dict or a
set among its arguments. Pickles and hashes would not do: they vary between runs.
"""

import dataclasses
import functools
import hashlib
import inspect
import math
import os
import struct
import sys
from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from datetime import date, datetime, time, timedelta, timezone
from decimal import Decimal
from enum import Enum
from pathlib import PosixPath, PurePosixPath
from types import BuiltinFunctionType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any
from uuid import UUID
from weakref import WeakKeyDictionary, WeakSet

from hashkv._store import Store

# Types whose repr is complete. That of a subclass may not be.
_SPELLED_BY_REPR = frozenset(
    {type(None), bool, str, bytes, range, Decimal, UUID, date, timedelta, PosixPath, PurePosixPath}
)
# Above this, `repr` may refuse an integer.
_DECIMAL_BITS = 2000

# Wrappers that return what their `__wrapped__` returns, and so are spelled as it is.
transparent: WeakSet[Callable[..., object]] = WeakSet()
# Their attributes, which `functools.wraps` copies to other wrappers.
_CONTROLS = "invalidate", "cache_clear", "cache_info"
_class_digests: WeakKeyDictionary[type, str] = WeakKeyDictionary()
_function_digests: WeakKeyDictionary[FunctionType, str] = WeakKeyDictionary()


def digest(text: str) -> str:
    """The SHA-256 of `text`, in hexadecimal."""
    return hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()


def module_name(name: object) -> str:
    """A spawned worker imports the main script under another name."""
    return "__main__" if name == "__mp_main__" else str(name)


def spell_data(value: object) -> str:
    """Spell plain data, or raise TypeError."""
    return _Data().spell(value)


def spell_arguments(arguments: Mapping[str, object]) -> str:
    """Spell the value of each parameter. The order in which they were passed does not count."""
    spell = _Data().spell
    pairs = sorted(f"tuple({name!r},{spell(value)})" for name, value in arguments.items())
    return f"dict({','.join(pairs)})"


def spell_code(function: object) -> str:
    """Spell what a callable does: its home, its code, and the values that it has captured."""
    return _Code(_spell_type).spell(function)


def spell_function(function: Callable[..., object], token: str) -> str:
    """Like `spell_code`, but never the same for two functions that may differ.

    `token` stands for captured objects that cannot be spelled, unless the function is the one that
    its module holds under its name. A function keeps the spelling that it got first.
    """
    if type(function) is FunctionType and function in _function_digests:
        return _function_digests[function]
    try:
        speller = _Code(_spell_type if _is_published(function) else lambda _: token)
        spelling = digest(speller.spell(function))
    except Exception:
        # It may have captured anything: data nested too deeply, a proxy that raises at a touch.
        spelling = token
    if type(function) is FunctionType:
        return _function_digests.setdefault(function, spelling)
    return spelling


def _is_published(definition: Any) -> bool:
    """Whether a function or class is the one that its module holds under its name."""
    found: Any = sys.modules.get(definition.__module__)
    for name in definition.__qualname__.split("."):
        found = inspect.getattr_static(found, name, None)
    return inspect.unwrap(found, stop=lambda each: each is definition) is definition


def _spell_type(value: object) -> str:
    return f"<{module_name(type(value).__module__)}.{type(value).__qualname__}>"


def _spell_home(variables: Mapping[str, Any]) -> str:
    """A module's name, and its file: every script is called `__main__`."""
    file = variables.get("__file__")
    return repr((module_name(variables.get("__name__")), file and os.path.realpath(file)))


def _spell_float(value: float) -> str:
    return f"nan:{struct.pack('>d', value).hex()}" if math.isnan(value) else repr(value)


def _spell_time(value: datetime | time) -> str:
    if value.tzinfo is None or type(value.tzinfo) is timezone:
        return repr(value)
    # The repr of a zone is up to its class.
    return repr((value, _spell_type(value.tzinfo), value.utcoffset(), value.dst(), value.tzname()))


def _attributes(value: Any) -> dict[str, object]:
    """All that an instance holds, which may be more than its fields."""
    kind = type(value)
    state: Any = object.__getstate__(value) if dataclasses.is_dataclass(kind) else vars(value)
    attributes: dict[str, object] = {}
    for part in state if isinstance(state, tuple) else [state]:
        attributes.update(part or {})
    if "__orig_class__" in attributes:
        attributes["__orig_class__"] = repr(attributes["__orig_class__"])
    return {
        name: attribute
        for name, attribute in attributes.items()
        if not isinstance(getattr(kind, name, None), functools.cached_property)
    }


def _is_record(kind: type) -> bool:
    """Whether it is a dataclass with no contents but its attributes, unlike a `list` or `str`."""
    return dataclasses.is_dataclass(kind) and not any(
        base.__module__ in ("builtins", "collections") for base in kind.__mro__[:-1]
    )


class _Data:
    """Spells the plain data of one call."""

    def __init__(self) -> None:
        # By id. Holding each object keeps its id from being used again.
        self._seen: dict[int, tuple[int, object]] = {}

    def spell(self, value: Any) -> str:
        kind = type(value)
        if kind in _SPELLED_BY_REPR:
            return repr(value)
        if kind is int:
            return repr(value) if value.bit_length() <= _DECIMAL_BITS else hex(value)
        if kind is float:
            return _spell_float(value)
        if kind is complex:
            return f"complex({_spell_float(value.real)},{_spell_float(value.imag)})"
        if kind is datetime or kind is time:
            return _spell_time(value)
        if kind is tuple:
            return self._join("tuple", value)
        if kind is list:
            return self._repeat(value) or self._join("list", value)
        if kind is dict:
            return self._repeat(value) or self._spell_dict(value)
        if kind is OrderedDict:
            return self._repeat(value) or self._join("ordered", [*value.items(), vars(value)])
        if kind is frozenset:
            return self._spell_set(value)
        if kind is set:
            return self._repeat(value) or self._spell_set(value)
        if isinstance(value, Enum):
            return self._join(self._spell_class(kind), [value._name_, value._value_])
        if isinstance(value, tuple) and hasattr(kind, "_fields"):
            extras = _attributes(value) if hasattr(value, "__dict__") else {}
            return self._join(self._spell_class(kind), [*tuple.__iter__(value), extras])
        if _is_record(kind):
            return self._spell_record(value)
        return self._spell_other(value)

    def _join(self, label: str, parts: Iterable[object]) -> str:
        return f"{label}({','.join(map(self.spell, parts))})"

    def _repeat(self, value: object) -> str | None:
        """A reference to an object met before: a change to it shows in both places."""
        if id(value) in self._seen:
            return f"#{self._seen[id(value)][0]}"
        self._seen[id(value)] = len(self._seen), value
        return None

    def _spell_set(self, value: Iterable[object]) -> str:
        return f"{type(value).__name__}({','.join(sorted(map(self._spell_member, value)))})"

    def _spell_dict(self, value: dict[object, object]) -> str:
        items = [(self._spell_member(key), item) for key, item in value.items()]
        items.sort(key=lambda pair: pair[0])
        return f"dict({','.join(f'tuple({key},{self.spell(item)})' for key, item in items)})"

    def _spell_member(self, member: object) -> str:
        """Spell a key or a member of a set, leaving no trace that would depend on their order."""
        count = len(self._seen)
        spelling = self.spell(member)
        while len(self._seen) > count:
            self._seen.popitem()
        return spelling

    def _spell_record(self, value: Any) -> str:
        if not value.__dataclass_params__.frozen and (reference := self._repeat(value)):
            return reference
        names = [field.name for field in dataclasses.fields(value) if hasattr(value, field.name)]
        attributes = {name: getattr(value, name) for name in names} | _attributes(value)
        return self._join(self._spell_class(type(value)), attributes.items())

    def _spell_class(self, kind: type) -> str:
        if kind not in _class_digests:
            _class_digests[kind] = digest(_Code(lambda _: os.urandom(16).hex()).spell(kind))
        return _class_digests[kind]

    def _spell_other(self, value: Any) -> str:
        raise TypeError(
            f"cannot memoize on an argument of type {type(value).__name__}; give a key="
        )


class _Code(_Data):
    """Spells functions and classes too, and anything else with `opaque`."""

    def __init__(self, opaque: Callable[[object], str]) -> None:
        super().__init__()
        self._opaque = opaque

    def _spell_dict(self, value: dict[object, object]) -> str:
        return self._join("items", value.items())

    def _spell_class(self, kind: type) -> str:
        if reference := self._repeat(kind):
            return reference
        module = sys.modules.get(kind.__module__)
        home = _spell_home(vars(module) if module else {"__name__": kind.__module__})
        own = [base for base in kind.__mro__ if base.__module__ == kind.__module__]
        members = [member for base in own for member in _members(base)]
        bases = [(module_name(base.__module__), base.__qualname__) for base in kind.__mro__]
        join = self._leniently if _is_published(kind) else self._join
        return join(f"class{home}", [bases, members])

    def _spell_other(self, value: Any) -> str:
        if isinstance(value, type):
            return self._spell_class(value)
        if isinstance(value, CodeType):
            return self._join("code", _essence(value))
        if isinstance(value, ModuleType):
            return f"module{_spell_home(vars(value))}"
        if isinstance(value, Store):
            return self._join("store", [value.path, value.namespace_name])
        if value is Ellipsis or type(value) is slice:
            return repr(value)
        if isinstance(value, FunctionType):
            return self._repeat(value) or self._spell_function(value)
        if isinstance(value, MethodType):
            return self._join("method", [value.__func__, value.__self__])
        if isinstance(value, BuiltinFunctionType):
            return self._join("builtin", [value.__qualname__, value.__self__])
        if inspect.ismethoddescriptor(value) and hasattr(value, "__objclass__"):
            return self._join("builtin", [value.__name__, value.__objclass__])
        if isinstance(value, functools.partial):
            return self._join("partial", [value.func, value.args, value.keywords])
        if isinstance(value, property):
            return self._join("property", [value.fget])
        if isinstance(value, functools.cached_property):
            return self._join("property", [value.func])
        if isinstance(value, staticmethod | classmethod):
            return self._join(type(value).__name__, [value.__func__])
        if callable(value) and (inner := inspect.getattr_static(value, "__wrapped__", None)):
            is_cache = type(value).__module__ == "functools"
            return self._join("cache" if is_cache else self._opaque(value), [inner])
        if hasattr(type(value), "__get__") or type(value).__module__ in ("_abc", "dataclasses"):
            # Such things come with every class of their sort.
            return _spell_type(value)
        return self._opaque(value)

    def _spell_function(self, function: Any) -> str:
        if function in transparent:
            return self.spell(function.__wrapped__)
        captured: dict[str, object] = {}
        for name, cell in zip(
            function.__code__.co_freevars, function.__closure__ or (), strict=True
        ):
            with suppress(ValueError):
                captured[name] = cell.cell_contents
        variables = function.__globals__
        defaults = function.__defaults__, function.__kwdefaults__
        attributes = {name: each for name, each in vars(function).items() if name not in _CONTROLS}
        parts = [function.__code__, defaults, captured, attributes]
        spelling = self._join(f"function{_spell_home(variables)}", parts)
        if os.path.isfile(variables.get("__file__") or ""):
            return spelling
        # With no file, only their variables tell one notebook or prompt from another.
        names = sorted(variables.keys() & set(_names(function.__code__)))
        return self._leniently(spelling, [(name, variables[name]) for name in names])

    def _leniently(self, label: str, parts: Iterable[object]) -> str:
        """Like `_join`, for what a class or module holds: the same objects for all its users."""
        opaque, self._opaque = self._opaque, _spell_type
        try:
            return self._join(label, parts)
        finally:
            self._opaque = opaque


def _members(kind: type) -> Iterator[tuple[str, object]]:
    """The methods and constants of a class, without what Python notes there as it runs."""
    for name, member in list(vars(kind).items()):
        is_note = name.startswith("_") and name.endswith("_")
        if not is_note or isinstance(member, FunctionType | staticmethod | classmethod):
            yield name, member


def _essence(code: CodeType) -> list[object]:
    """What a piece of code does, without the lines on which it stands."""
    arguments = code.co_argcount, code.co_posonlyargcount, code.co_kwonlyargcount
    names = code.co_names, code.co_varnames, code.co_freevars, code.co_cellvars
    steps = code.co_code, code.co_exceptiontable, code.co_consts
    return [sys.implementation.cache_tag, code.co_qualname, code.co_flags, arguments, names, steps]


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)
