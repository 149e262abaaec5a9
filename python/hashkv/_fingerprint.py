"""Fingerprints of arguments and functions, which are the same in every process.

To "spell" a value is to serialize it as canonical text. Two values that a function could
distinguish get different text, except that the order of a plain dict or a set among the arguments
is ignored. `pickle` and `hash` cannot be used, because their output varies between runs.
"""

import dataclasses
import functools
import gc
import hashlib
import inspect
import math
import os
import struct
import sys
import warnings
from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from datetime import date, datetime, time, timedelta, timezone
from decimal import Decimal
from enum import Enum
from fractions import Fraction
from pathlib import PosixPath, PurePosixPath
from pickle import PickleBuffer
from types import (
    BuiltinFunctionType,
    CodeType,
    FunctionType,
    MappingProxyType,
    MethodType,
    ModuleType,
)
from typing import Any
from uuid import UUID
from weakref import WeakKeyDictionary, WeakSet

from hashkv import _contents
from hashkv._store import Store
from hashkv._typed import Codec

# Types whose repr shows the whole value. The repr of a subclass may not.
_SPELLED_BY_REPR = frozenset(
    {type(None), bool, str, bytes, range, Decimal, UUID, date, timedelta, PosixPath, PurePosixPath}
)
# `repr` may refuse an integer with more bits than this, so those are written in hexadecimal.
_DECIMAL_BITS = 2000
# A warning skips the stack frames of these modules, so that it points at the program's own call.
_CALLERS = __name__, "hashkv._memoize", "functools"
_GIVE_A_NAME = "give memoize a name=, and change that name whenever the results change"

# Wrappers that return the same as their `__wrapped__` function, and so get its fingerprint.
transparent: WeakSet[Callable[..., object]] = WeakSet()
# The attributes of those wrappers. They are ignored, since `functools.wraps` copies them to others.
_CACHE_API = "invalidate", "cache_clear", "cache_info"
# Python 3.14 keeps a class's annotations in a function. It does not affect behaviour.
_ANNOTATORS = "__annotate__", "__annotate_func__"
_class_digests: WeakKeyDictionary[type, str] = WeakKeyDictionary()
_function_digests: WeakKeyDictionary[FunctionType, str] = WeakKeyDictionary()


def digest(text: str) -> str:
    """The SHA-256 of `text`, in hexadecimal."""
    return hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()


def module_name(name: object) -> str:
    """Normalize a module name: a spawned worker imports the main script as `__mp_main__`."""
    return "__main__" if name == "__mp_main__" else str(name)


def spell_data(value: object) -> str:
    """Spell plain data, or raise TypeError."""
    return _Data().spell(value)


def spell_arguments(arguments: Mapping[str, object]) -> str:
    """Spell the value of each parameter. The order in which they were passed does not count."""
    spell = _Data().spell
    pairs = sorted(f"tuple({name!r},{spell(value)})" for name, value in arguments.items())
    return f"dict({','.join(pairs)})"


def spell_helpers(name: str, key: Callable[..., object] | None, codec: Codec[Any]) -> str:
    """Spell the key function and the codec of the function that is called `name`."""
    speller = _Code()
    spelling = speller.spell((key, codec.encode, codec.decode))
    _warn_of(speller.unreadable, f"the key function or codec of {name}", _GIVE_A_NAME)
    return spelling


def spell_function(name: str, function: Callable[..., object], token: str) -> str:
    """Fingerprint a callable by its module, its code and the values that it has captured.

    Captured objects that are not plain data are represented by `token`, because two closures from
    one factory may capture objects that are equal now and differ later. The exception is a function
    that its module holds under its own name: its captured objects are fingerprinted by their
    contents. The first fingerprint of a function is cached and used from then on.
    """
    if type(function) is FunctionType and function in _function_digests:
        return _function_digests[function]
    try:
        speller = _Code(None if _is_importable(function) else lambda _: token)
        spelling = digest(speller.spell(function))
    except Exception:
        # Captured values can fail in any way: too deep a nesting, or a proxy that raises on access.
        spelling = token
    else:
        _warn_of(speller.unreadable, name, _GIVE_A_NAME)
    if type(function) is FunctionType:
        return _function_digests.setdefault(function, spelling)
    return spelling


def _warn_of(unreadable: set[str], subject: str, remedy: str) -> None:
    """Warn that `subject` holds objects of these types, whose contents are not in its key."""
    if not unreadable:
        return
    # The depth of the call varies, and the warning should point at the program's own line.
    level, frame = 1, sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__") in _CALLERS:
        level, frame = level + 1, frame.f_back
    warnings.warn(
        f"memoize: {subject}: cannot fingerprint an object of type "
        f"{', '.join(sorted(unreadable))}, so old results are returned after it is edited; "
        f"{remedy}",
        RuntimeWarning,
        stacklevel=level,
    )


def _is_importable(definition: Any) -> bool:
    """Whether a function or class is the one that its module holds under its name."""
    return inspect.unwrap(_look_up(definition), stop=lambda each: each is definition) is definition


def _look_up(definition: Any) -> Any:
    """Return the object that the module of a function or class holds under the same name."""
    found: Any = sys.modules.get(definition.__module__)
    for name in definition.__qualname__.split("."):
        found = inspect.getattr_static(found, name, None)
    return found


def _spell_type(value: object) -> str:
    return f"<{module_name(type(value).__module__)}.{type(value).__qualname__}>"


def _spell_module(variables: Mapping[str, Any]) -> str:
    """Spell a module's name and file. The file is needed because every script is `__main__`."""
    file = variables.get("__file__")
    return repr((module_name(variables.get("__name__")), file and os.path.realpath(file)))


def _spell_float(value: float) -> str:
    return f"nan:{struct.pack('>d', value).hex()}" if math.isnan(value) else repr(value)


def _spell_time(value: datetime | time) -> str:
    if value.tzinfo is None or type(value.tzinfo) is timezone:
        return repr(value)
    # A custom tzinfo class may have an incomplete repr, so add its offsets and name.
    return repr((value, _spell_type(value.tzinfo), value.utcoffset(), value.dst(), value.tzname()))


def _attributes(value: Any) -> dict[str, object]:
    """Return all the attributes of an instance, including those that are not declared fields."""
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
    """Whether `kind` is a dataclass that does not inherit contents from, say, `list` or `str`."""
    return dataclasses.is_dataclass(kind) and not any(
        base.__module__ in ("builtins", "collections") for base in kind.__mro__[:-1]
    )


class _Data:
    """Spells the plain data of one call."""

    def __init__(self) -> None:
        # The objects seen so far, by id. Holding a reference prevents the id from being reused.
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
        if kind is Fraction:
            return self._join("fraction", [value.numerator, value.denominator])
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
        if scalar := _contents.of_numpy_scalar(value):
            return self._join("numpy", scalar)
        return self._spell_other(value)

    def _join(self, label: str, parts: Iterable[object]) -> str:
        return f"{label}({','.join(map(self.spell, parts))})"

    def _repeat(self, value: object) -> str | None:
        """Return a back-reference if `value` was seen before. Otherwise record it and return None.

        Aliasing is part of the fingerprint, because a change to the object shows in both places.
        """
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
        """Spell a dict key or set member, then restore `_seen` so their order has no effect."""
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
            speller = _Code(lambda _: os.urandom(16).hex())
            spelling = digest(speller.spell(kind))
            remedy = "give a key= that returns plain data without this class"
            _warn_of(speller.unreadable, f"the argument class {kind.__qualname__}", remedy)
            _class_digests[kind] = spelling
        return _class_digests[kind]

    def _spell_other(self, value: Any) -> str:
        raise TypeError(
            f"cannot memoize on an argument of type {type(value).__name__}; give a key="
        )


class _Code(_Data):
    """Also spells functions and classes. Other objects go to `opaque`, or are spelled by state."""

    def __init__(self, opaque: Callable[[object], str] | None = None) -> None:
        super().__init__()
        self._opaque = opaque or self._spell_contents
        # The classes that are being spelled, outermost first.
        self._open_classes: list[type] = []
        # The nesting depth of `_spell_contents` calls.
        self._open_objects = 0
        # The types of the objects whose contents are missing from the spelling.
        self.unreadable: set[str] = set()

    def spell(self, value: Any) -> str:
        if self._open_objects:
            kind = type(value)
            if kind is PickleBuffer:
                return hashlib.sha256(value.raw()).hexdigest()
            if kind is bytes or kind is bytearray:
                return f"{kind.__name__}:{hashlib.sha256(value).hexdigest()}"
            # Identify a library's class or function by name: its code and caches are not state.
            is_definition = kind is FunctionType or issubclass(kind, type)
            if is_definition and _contents.is_installed(value) and _look_up(value) is value:
                return f"<{value.__module__}:{value.__qualname__}>"
        return super().spell(value)

    def _spell_contents(self, value: object) -> str:
        """Spell an object by what it holds. If that cannot be read, note its type."""
        if id(value) in self._seen:
            return f"#{self._seen[id(value)][0]}"
        self._open_objects += 1
        try:
            if self._is_known_by_type(value):
                return _spell_type(value)
            parts = _contents.of(value)
            self._repeat(value)
            return digest(self._join(_spell_type(value), parts))
        except Exception:
            self.unreadable.add(f"{type(value).__module__}.{type(value).__qualname__}")
            return _spell_type(value)
        finally:
            self._open_objects -= 1

    def _is_known_by_type(self, value: object) -> bool:
        if _contents.is_plumbing(value):
            return True
        # A read-only view of a dict that is already spelled adds nothing. `singledispatch` has one.
        if type(value) is MappingProxyType and id(gc.get_referents(value)[0]) in self._seen:
            return True
        # A class member that refers back to its class is framework metadata, such as the `_meta` of
        # a Django model. Its contents are ignored, because it gains caches as the program runs.
        if self._open_classes and _contents.is_installed(type(value)):
            attributes = getattr(value, "__dict__", {}).values()
            return any(each is self._open_classes[-1] for each in attributes)
        return False

    def _spell_dict(self, value: dict[object, object]) -> str:
        return self._join("items", value.items())

    def _spell_class(self, kind: type) -> str:
        if reference := self._repeat(kind):
            return reference
        module = sys.modules.get(kind.__module__)
        home = _spell_module(vars(module) if module else {"__name__": kind.__module__})
        own = [base for base in kind.__mro__ if base.__module__ == kind.__module__]
        members = [member for base in own for member in _members(base)]
        bases = [(module_name(base.__module__), base.__qualname__) for base in kind.__mro__]
        opaque = self._opaque
        if _is_importable(kind):
            opaque = _spell_type if _contents.is_installed(kind) else self._spell_contents
        self._open_classes.append(kind)
        try:
            return self._join_with(opaque, f"class{home}", [bases, members])
        finally:
            self._open_classes.pop()

    def _spell_other(self, value: Any) -> str:
        if isinstance(value, type):
            return self._spell_class(value)
        if isinstance(value, CodeType):
            return self._join("code", _code_parts(value))
        if isinstance(value, ModuleType):
            return f"module{_spell_module(vars(value))}"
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
        if _is_generated_member(value):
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
        attributes = {name: each for name, each in vars(function).items() if name not in _CACHE_API}
        parts = [function.__code__, defaults, captured, attributes]
        spelling = self._join(f"function{_spell_module(variables)}", parts)
        if os.path.isfile(variables.get("__file__") or ""):
            return spelling
        # Code from a notebook or a prompt has no file, so add the globals that it uses to identify
        # it.
        names = sorted(variables.keys() & set(_names(function.__code__)))
        used = [(name, variables[name]) for name in names]
        return self._join_with(self._spell_contents, spelling, used)

    def _join_with(
        self, opaque: Callable[[object], str], label: str, parts: Iterable[object]
    ) -> str:
        """Like `_join`, but use `opaque` for the objects that are not plain data.

        Objects held by a class or module need no token, because all its users share them.
        """
        outer, self._opaque = self._opaque, opaque
        try:
            return self._join(label, parts)
        finally:
            self._opaque = outer


def _is_generated_member(value: Any) -> bool:
    """Whether Python or a library generates this class member, like a slot or field descriptor."""
    kind = type(value)
    if kind.__module__ in ("_abc", "dataclasses"):
        return True
    if not hasattr(kind, "__get__") or callable(value) or kind is functools.partialmethod:
        return False
    return _contents.is_installed(kind)


def _members(kind: type) -> Iterator[tuple[str, object]]:
    """Yield the methods and constants of a class, without Python's own bookkeeping attributes."""
    for name, member in list(vars(kind).items()):
        if name in _ANNOTATORS:
            continue
        is_bookkeeping = name.startswith("_") and name.endswith("_")
        if not is_bookkeeping or isinstance(member, FunctionType | staticmethod | classmethod):
            yield name, member


def _code_parts(code: CodeType) -> list[object]:
    """Return the parts of a code object that decide its behaviour, without the line numbers."""
    arguments = code.co_argcount, code.co_posonlyargcount, code.co_kwonlyargcount
    names = code.co_names, code.co_varnames, code.co_freevars, code.co_cellvars
    steps = code.co_code, code.co_exceptiontable, code.co_consts
    return [sys.implementation.cache_tag, code.co_qualname, code.co_flags, arguments, names, steps]


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)
