"""A function cache that outlives the process."""

import functools
import inspect
import os
import warnings
from collections import OrderedDict
from collections.abc import Callable
from typing import Any, cast

from hashkv import _fingerprint
from hashkv._errors import Error
from hashkv._native import Batch
from hashkv._store import Store
from hashkv._typed import JSON, PICKLE, Codec, require_codec
from hashkv._types import Function, Ttl


def memoize(
    store: Store,
    *,
    ttl: Ttl = None,
    codec: Codec[Any] = JSON,
    name: str | None = None,
    key: Callable[..., object] | None = None,
) -> Callable[[Function], Function]:
    """Return a decorator that keeps a function's results in `store`, each for `ttl`.

    Two calls share an entry only if the function cannot tell them apart, except that equal plain
    dicts share one in any order. The function is known by its file, name, code and captured values,
    or else by `name` alone. The arguments must be plain data; for others, `key` takes the same
    arguments and returns plain data.

    Results pass through `codec`, on the first call too, so that a hit and a miss return the same.
    If that changes one, or an entry cannot be read or written, there is a RuntimeWarning and the
    call goes on. Coroutine functions work too. Exceptions are not kept.
    """
    if not isinstance(store, Store):
        raise TypeError(f"expected a store, as in @memoize(db), not {type(store).__name__}")
    require_codec(codec)
    # A bad ttl is refused now: later it would pass for an entry that cannot be written.
    Batch().put("", "", ttl)

    def decorate(function: Function) -> Function:
        keys = _Keys(function, name, key, codec)
        entries = _Entries(store, codec, ttl, keys.name)

        def cached(*args: object, **kwargs: object) -> object:
            entry = keys.of_call(args, kwargs)
            if found := entries.load(entry):
                return found[0]
            return entries.save(entry, function(*args, **kwargs))

        async def cached_coroutine(*args: object, **kwargs: object) -> object:
            entry = keys.of_call(args, kwargs)
            if found := entries.load(entry):
                return found[0]
            return entries.save(entry, await function(*args, **kwargs))

        wrapper = cached_coroutine if inspect.iscoroutinefunction(function) else cached
        _fingerprint.transparent.add(wrapper)
        return cast(Function, functools.wraps(function)(wrapper))

    return decorate


class _Keys:
    """The keys of one function's entries: its `prefix`, then a digest of the arguments."""

    def __init__(
        self,
        function: Callable[..., object],
        name: str | None,
        key: Callable[..., object] | None,
        codec: Codec[Any],
    ) -> None:
        self.name = _full_name(function) if name is None else name
        self._function, self._key, self._codec = function, key, codec
        self._is_named = name is not None
        self._signature = None if key else _signature(function)
        parameters = self._signature.parameters.values() if self._signature else ()
        self._keywords = next((p.name for p in parameters if p.kind is p.VAR_KEYWORD), None)
        # Drawn now, so that forked workers agree on it.
        self._token = os.urandom(16).hex()

    @functools.cached_property
    def prefix(self) -> str:
        """Worked out at the first call: what a function captures may be assigned after it."""
        if self._is_named:
            return f"{self.name}:"
        function = _fingerprint.spell_function(self._function, self._token)
        # Under another key function or codec, the same entry would mean something else.
        helpers = _fingerprint.spell_code((self._key, self._codec.encode, self._codec.decode))
        return f"{self.name}@{_fingerprint.digest(function + helpers)[:32]}:"

    def of_call(self, args: tuple[object, ...], kwargs: dict[str, object]) -> str:
        prefix = self.prefix
        if self._key:
            spelling = _fingerprint.spell_data(self._key(*args, **kwargs))
        elif self._signature is None:
            spelling = _fingerprint.spell_data((args, _keep_order(kwargs)))
        else:
            # To the function, `f(1)`, `f(x=1)` and a default of 1 are the same.
            bound = self._signature.bind(*args, **kwargs)
            bound.apply_defaults()
            if self._keywords:
                bound.arguments[self._keywords] = _keep_order(bound.arguments[self._keywords])
            spelling = _fingerprint.spell_arguments(bound.arguments)
        return prefix + _fingerprint.digest(spelling)


def _keep_order(keywords: dict[str, object]) -> dict[str, object]:
    """The order of `**kwargs` counts. That of a plain dict is spelled as if it were sorted."""
    return keywords if list(keywords) == sorted(keywords) else OrderedDict(keywords)


def _full_name(function: Callable[..., object]) -> str:
    name = getattr(function, "__qualname__", "<lambda>")
    if name.endswith("<lambda>") or inspect.ismethod(function):
        raise TypeError(f"{function!r} has no name of its own; give memoize a name=")
    return f"{_fingerprint.module_name(function.__module__)}.{name}"


def _signature(function: Callable[..., object]) -> inspect.Signature | None:
    """That of a wrapper itself, which sees how arguments are passed and may have other defaults."""
    try:
        return inspect.signature(function, follow_wrapped=False)
    except ValueError:
        return None


class _Entries:
    """Results in a store. An entry that fails costs a warning and another run, not the call."""

    def __init__(self, store: Store, codec: Codec[Any], ttl: Ttl, name: str) -> None:
        self._store, self._codec, self._ttl, self._name = store, codec, ttl, name

    def load(self, entry: str) -> tuple[object] | None:
        """Return the result that is kept under `entry`, in a tuple since it may be None."""
        try:
            stored = self._store.get(entry)
            return None if stored is None else (self._codec.decode(stored),)
        except Exception as failure:
            self._warn("an entry cannot be read, so the function runs again", failure)
            return None

    def save(self, entry: str, result: object) -> object:
        """Keep `result`, and return it as `load` will."""
        try:
            encoded = self._codec.encode(result)
            stored = encoded.encode() if isinstance(encoded, str) else bytes(encoded)
            decoded = self._codec.decode(stored)
        except Exception as failure:
            self._warn("a result is not kept; give it a codec= that takes it", failure)
            return result
        if self._codec is not PICKLE and (change := _first_change(result, decoded)):
            self._warn(
                f"the codec turns {change}; return what the codec keeps, or give another, "
                "such as codec=hashkv.PICKLE"
            )
        try:
            self._store.put(entry, stored, self._ttl)
        except (Error, MemoryError) as failure:
            self._warn("a result cannot be written, so it is not kept", failure)
        return decoded

    def _warn(self, what: str, failure: Exception | None = None) -> None:
        cause = "" if failure is None else f" ({type(failure).__name__}: {failure})"
        try:
            warnings.warn(f"memoize: {self._name}: {what}{cause}", RuntimeWarning, stacklevel=4)
        except RuntimeWarning as warning:
            # Where warnings are errors, the failure itself is the more useful one.
            raise failure or warning from None


def _first_change(result: object, decoded: object) -> str | None:
    """Say how a round trip changed a result. Objects of other classes are judged by type alone."""
    pending: list[tuple[Any, Any]] = [(result, decoded)]
    seen = set()
    while pending:
        before, after = pending.pop()
        kind = type(before)
        if kind is not type(after):
            return f"{kind.__name__} into {type(after).__name__}"
        if kind in (str, bytes, int, float, bool):
            if before != after and before == before:
                return f"one {kind.__name__} into another"
        elif kind in (list, tuple, dict) and id(before) not in seen:
            seen.add(id(before))
            if len(before) != len(after):
                return f"one {kind.__name__} into another of a different length"
            if kind is not dict:
                pending += zip(before, after, strict=True)
                continue
            # By key, since a codec may sort them.
            keys = {key: key for key in after}
            for key, value in before.items():
                if key not in keys:
                    return f"a dict key of type {type(key).__name__} into another key"
                pending += (key, keys[key]), (value, after[key])
    return None
