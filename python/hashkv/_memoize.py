"""A function cache that outlives the process."""

import dataclasses
import functools
import hashlib
import inspect
from collections.abc import Callable
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from enum import Enum
from pathlib import PosixPath, PurePosixPath
from typing import Any, cast
from uuid import UUID

from hashkv._store import Store
from hashkv._typed import JSON, Codec, require_codec
from hashkv._types import Function, Ttl

# Types whose repr is complete, and the same in every process. A subclass may change either.
_SPELLED_BY_REPR = frozenset(
    {type(None), bool, int, float, complex, str, bytes, range, Decimal, UUID}
    | {date, datetime, time, timedelta, PosixPath, PurePosixPath}
)


def memoize(
    store: Store,
    *,
    ttl: Ttl = None,
    codec: Codec[Any] = JSON,
    name: str | None = None,
    key: Callable[..., object] | None = None,
) -> Callable[[Function], Function]:
    """Return a decorator that keeps a function's results in `store`, each for `ttl`.

    Results pass through `codec`, on the first call too, so that a hit and a miss return the same.
    Calls are told apart by `name` (by default the function's full name) and by the arguments,
    which must be plain data. For others, `key` takes the same arguments and returns plain data.
    Coroutine functions work too. Exceptions are not kept.
    """
    if not isinstance(store, Store):
        raise TypeError(f"expected a store, as in @memoize(db), not {type(store).__name__}")
    require_codec(codec)

    def keep(entry: str, result: object) -> bytes:
        encoded = codec.encode(result)
        stored = encoded.encode() if isinstance(encoded, str) else bytes(encoded)
        store.put(entry, stored, ttl)
        return stored

    def decorate(function: Function) -> Function:
        prefix = _full_name(function) if name is None else name
        identify = key or _arguments_of(function)

        def entry_for(*args: object, **kwargs: object) -> str:
            spelling = _spell(identify(*args, **kwargs))
            return f"{prefix}:{hashlib.sha256(spelling.encode()).hexdigest()}"

        def cached(*args: object, **kwargs: object) -> object:
            entry = entry_for(*args, **kwargs)
            if (stored := store.get(entry)) is None:
                stored = keep(entry, function(*args, **kwargs))
            return codec.decode(stored)

        async def cached_coroutine(*args: object, **kwargs: object) -> object:
            entry = entry_for(*args, **kwargs)
            if (stored := store.get(entry)) is None:
                stored = keep(entry, await function(*args, **kwargs))
            return codec.decode(stored)

        wrapper = cached_coroutine if inspect.iscoroutinefunction(function) else cached
        return cast(Function, functools.wraps(function)(wrapper))

    return decorate


def _full_name(function: Callable[..., object]) -> str:
    name = getattr(function, "__qualname__", "<lambda>")
    if name.endswith("<lambda>") or inspect.ismethod(function):
        raise TypeError(f"{function!r} has no name of its own; give memoize a name=")
    # A spawned worker imports the main script under another name.
    module = "__main__" if function.__module__ == "__mp_main__" else function.__module__
    return f"{module}.{name}"


def _arguments_of(function: Callable[..., object]) -> Callable[..., object]:
    """Return a function that makes `f(1)`, `f(x=1)` and a default of 1 look the same."""
    signature = inspect.signature(function)

    def arguments(*args: object, **kwargs: object) -> object:
        bound = signature.bind(*args, **kwargs)
        bound.apply_defaults()
        return dict(bound.arguments)

    return arguments


def _spell(value: Any) -> str:
    """Spell plain data so that unequal values differ. Pickles and hashes vary between runs."""
    kind = type(value)
    if kind in _SPELLED_BY_REPR:
        return repr(value)
    if kind in (list, tuple) or (isinstance(value, tuple) and hasattr(value, "_fields")):
        parts = [_spell(item) for item in value]
    elif kind in (set, frozenset):
        parts = sorted(_spell(item) for item in value)
    elif kind is dict:
        parts = sorted(_spell(item) for item in value.items())
    elif isinstance(value, Enum):
        parts = [_spell(value.value)]
    elif dataclasses.is_dataclass(kind):
        parts = [_spell(getattr(value, field.name)) for field in dataclasses.fields(kind)]
    else:
        raise TypeError(f"cannot memoize on an argument of type {kind.__name__}; give a key=")
    return f"{kind.__qualname__}({','.join(parts)})"
