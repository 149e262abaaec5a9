"""The results of one memoized function, in a store."""

import itertools
import warnings
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

from hashkv._errors import Error
from hashkv._flight import Flight
from hashkv._native import Batch
from hashkv._store import Store
from hashkv._typed import PICKLE, Codec
from hashkv._types import Ttl

_DIGEST_LENGTH = 64
_DELETES_PER_COMMIT = 1000


class CacheInfo(NamedTuple):
    """Cache statistics, as from `functools.cache`.

    `hits` and `misses` count this process's calls. `currsize` counts the entries in the store.
    """

    hits: int
    misses: int
    maxsize: None
    currsize: int


class Entries:
    """The cached results of one function.

    If an entry cannot be read or written, the call still succeeds: there is a warning, and the
    function runs again.
    """

    def __init__(self, store: Store, codec: Codec[Any], ttl: Ttl, name: str) -> None:
        self._store, self._codec, self._ttl, self._name = store, codec, ttl, name
        self._folder, self._namespace = str(store.path), store.namespace_name
        self._hits = self._misses = 0
        # False while results cannot be stored. Callers then do not wait for each other, because
        # each would still have to run the function itself.
        self._keeps_results = store.options["read_only"] != "true"

    def load(self, entry: str) -> tuple[object] | None:
        """Return the result stored under `entry`, or None on a miss.

        The result is wrapped in a tuple, because it may itself be None.
        """
        try:
            return self._read(entry)
        except Exception as failure:
            self._warn("an entry cannot be read, so the function runs again", failure)
            return None

    def flight(self, entry: str) -> Flight:
        """Return the single-flight lock for the callers that have missed `entry`."""
        return Flight(self._folder, f"{self._namespace}/{entry}")

    def pauses(self, flight: Flight) -> Iterator[float]:
        """Yield the sleep times of `flight`, but stop as soon as results cannot be stored."""
        return itertools.takewhile(lambda _: self._keeps_results, flight.pauses())

    def load_again(self, entry: str) -> tuple[object] | None:
        """Repeat `load` after the wait, without a second warning. Count a miss if it fails."""
        with suppress(Exception):
            if entry.encode() in self._store and (found := self._read(entry)):
                return found
        self._misses += 1
        return None

    def save(self, entry: str, result: object) -> object:
        """Store `result`, and return it as a later `load` would: encoded and decoded."""
        try:
            encoded = self._codec.encode(result)
            stored = encoded.encode() if isinstance(encoded, str) else bytes(encoded)
            decoded = self._codec.decode(stored)
        except Exception as failure:
            self._keeps_results = False
            self._warn("a result is not kept; give it a codec= that takes it", failure)
            return result
        if self._codec is not PICKLE and (change := _first_change(result, decoded)):
            self._warn(
                f"the codec turns {change}; return what the codec keeps, or give another, "
                "such as codec=hashkv.PICKLE"
            )
        try:
            self._store.put(entry, stored, self._ttl)
            self._keeps_results = True
        except (Error, MemoryError) as failure:
            self._keeps_results = False
            self._warn("a result cannot be written, so it is not kept", failure)
        return decoded

    def clear(self, prefix: str) -> None:
        """Remove the function's entries, and reset the hit and miss counters."""
        entries = self._scan(prefix)
        while some := list(itertools.islice(entries, _DELETES_PER_COMMIT)):
            batch = Batch()
            for entry in some:
                batch.delete(entry)
            self._store.write(batch)
        self._hits = self._misses = 0

    def info(self, prefix: str) -> CacheInfo:
        return CacheInfo(self._hits, self._misses, None, sum(1 for _ in self._scan(prefix)))

    def _scan(self, prefix: str) -> Iterator[bytes]:
        """Yield the keys of this function's entries.

        The length is checked because the keys of a function named "a:b" also start with the prefix
        of a function named "a".
        """
        length = len(prefix.encode()) + _DIGEST_LENGTH
        return (entry for entry in self._store.scan_keys(prefix) if len(entry) == length)

    def _read(self, entry: str) -> tuple[object] | None:
        if (stored := self._store.get(entry)) is None:
            return None
        result = self._codec.decode(stored)
        self._hits += 1
        return (result,)

    def _warn(self, what: str, failure: Exception | None = None) -> None:
        cause = "" if failure is None else f" ({type(failure).__name__}: {failure})"
        try:
            warnings.warn(f"memoize: {self._name}: {what}{cause}", RuntimeWarning, stacklevel=4)
        except RuntimeWarning as warning:
            # The warning filter raises warnings as errors. The original failure is more useful.
            raise failure or warning from None


def _first_change(result: object, decoded: object) -> str | None:
    """Describe the first difference that encoding and decoding made, or return None.

    Objects that are not built-in scalars, lists, tuples or dicts are compared only by type.
    """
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
            # Match the items by key, because a codec may reorder them.
            keys = {key: key for key in after}
            for key, value in before.items():
                if key not in keys:
                    return f"a dict key of type {type(key).__name__} into another key"
                pending += (key, keys[key]), (value, after[key])
    return None
