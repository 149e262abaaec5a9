"""A function cache that outlives the process."""

import functools
import inspect
import os
import sys
import time
from collections import OrderedDict
from collections.abc import Awaitable, Callable, Iterator
from typing import Any, ParamSpec, Protocol, Self, TypeVar, cast, overload

from hashkv import _fingerprint
from hashkv._entries import CacheInfo, Entries
from hashkv._native import Batch
from hashkv._store import Store
from hashkv._typed import JSON, Codec, require_codec
from hashkv._types import T, Ttl

_P = ParamSpec("_P")
_R_co = TypeVar("_R_co", covariant=True)


class Memoized(Protocol[_P, _R_co]):
    """The type of a function that `memoize` has wrapped."""

    __name__: str
    __qualname__: str

    def __call__(self, *args: _P.args, **kwargs: _P.kwargs) -> _R_co: ...
    @overload
    def __get__(self, instance: None, owner: type, /) -> Self: ...
    @overload
    def __get__(self, instance: object, owner: type | None = None, /) -> "Memoized[..., _R_co]": ...

    def invalidate(self, *args: _P.args, **kwargs: _P.kwargs) -> bool:
        """Remove the entry of a call with these arguments. Return whether there was one."""

    def cache_clear(self) -> None:
        """Remove all the entries of this function, and no others."""

    def cache_info(self) -> CacheInfo:
        """Count hits, misses and entries."""


class _Decorator(Protocol):
    def __call__(self, function: Callable[_P, T], /) -> Memoized[_P, T]: ...


def memoize(
    store: Store,
    *,
    ttl: Ttl = None,
    codec: Codec[Any] = JSON,
    name: str | None = None,
    key: Callable[..., object] | None = None,
) -> _Decorator:
    """Return a decorator that caches a function's results in `store`, each for `ttl`.

    Two calls share an entry only if the function cannot distinguish their arguments, except that
    the order of a plain dict is ignored. The function is identified by its file, name, code and
    captured values. With `name`, that name identifies the function, and its code is ignored. The
    arguments must be plain data. For other arguments, pass `key`: a function that takes the same
    arguments and returns plain data. A captured object that cannot be fingerprinted, such as a
    connection, gives a RuntimeWarning unless there is a `name`.

    Results pass through `codec`, on the first call too, so that a hit and a miss return the same
    value. If the codec changes a result, or an entry cannot be read or written, there is a
    RuntimeWarning and the call continues. Coroutine functions work too. Exceptions are not cached.

    When several threads, tasks or processes miss the same entry, one runs the function and the
    others wait, for up to a minute. If two runs in a row fail, all the remaining waiters run the
    function concurrently.

    The function gains `invalidate`, `cache_clear` and `cache_info`.
    """
    if not isinstance(store, Store):
        raise TypeError(f"expected a store, as in @memoize(db), not {type(store).__name__}")
    require_codec(codec)
    # Validate the ttl now. Later, a bad one would only cause a warning about a failed write.
    Batch().put("", "", ttl)

    def decorate(function: Callable[_P, T]) -> Memoized[_P, T]:
        keys = _Keys(function, name, key, codec)
        entries = Entries(store, codec, ttl, keys.name)

        def cached(*args: Any, **kwargs: Any) -> object:
            entry = keys.of_call(args, kwargs)
            if found := entries.load(entry):
                return found[0]
            with entries.flight(entry) as flight:
                for seconds in entries.pauses(flight):
                    time.sleep(seconds)
                if found := entries.load_again(entry):
                    return found[0]
                return entries.save(entry, function(*args, **kwargs))

        async def cached_coroutine(*args: Any, **kwargs: Any) -> object:
            entry = keys.of_call(args, kwargs)
            if found := entries.load(entry):
                return found[0]
            with entries.flight(entry) as flight:
                await _sleep_through(entries.pauses(flight))
                if found := entries.load_again(entry):
                    return found[0]
                return entries.save(entry, await cast(Awaitable[object], function(*args, **kwargs)))

        wrapper = cached_coroutine if inspect.iscoroutinefunction(function) else cached
        _fingerprint.transparent.add(wrapper)
        functools.update_wrapper(wrapper, function)
        vars(wrapper).update(
            invalidate=lambda *args, **kwargs: store.delete(keys.of_call(args, kwargs)),
            cache_clear=lambda: entries.clear(keys.prefix),
            cache_info=lambda: entries.info(keys.prefix),
        )
        return cast(Memoized[_P, T], wrapper)

    return decorate


async def _sleep_through(pauses: Iterator[float]) -> None:
    for seconds in pauses:
        # Imported late, because asyncio takes longer to import than this whole package.
        import asyncio

        try:
            asyncio.get_running_loop()
        except RuntimeError:
            # Under another event loop, such as Trio's, the caller runs the function itself.
            return
        await asyncio.sleep(seconds)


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
        # Generated now and not at the first call, so that forked workers share it.
        self._token = os.urandom(16).hex()

    @functools.cached_property
    def prefix(self) -> str:
        """The key prefix. It is computed at first use, as captured variables may be set late."""
        if self._is_named:
            return f"{self.name}:"
        function = _fingerprint.spell_function(self.name, self._function, self._token)
        # Under another key function or codec, the same entry would mean something else.
        helpers = _fingerprint.spell_helpers(self.name, self._key, self._codec)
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
    """Make the order of `**kwargs` part of the fingerprint, which ignores a plain dict's order."""
    return keywords if list(keywords) == sorted(keywords) else OrderedDict(keywords)


def _full_name(function: Callable[..., object]) -> str:
    name = getattr(function, "__qualname__", "<lambda>")
    if name.endswith("<lambda>") or inspect.ismethod(function):
        raise TypeError(f"{function!r} has no name of its own; give memoize a name=")
    return f"{_fingerprint.module_name(function.__module__)}.{name}"


def _signature(function: Callable[..., object]) -> inspect.Signature | None:
    """Return the signature of `function` itself, without following `__wrapped__`.

    A wrapper can see how the arguments are passed, and may have different defaults.
    """
    options: dict[str, Any] = {}
    if sys.version_info >= (3, 14):
        from annotationlib import Format

        # Evaluating the annotations would fail on a name that only a type checker imports.
        options["annotation_format"] = Format.FORWARDREF
    try:
        return inspect.signature(function, follow_wrapped=False, **options)
    except ValueError:
        return None
