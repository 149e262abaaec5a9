"""A Django cache backend, shared by all the worker processes of one machine.

    CACHES = {"default": {"BACKEND": "hashkv.django.HashKVCache", "LOCATION": "/var/cache/shop"}}

Values are pickled, so whoever can write to the folder can run code in the application. The folder
and its files are created private to the user.
"""

import functools
import itertools
import os
import pickle
import struct
import time
from collections.abc import Iterable, Mapping
from math import inf
from typing import Any

from asgiref.sync import sync_to_async
from django.core.cache.backends.base import DEFAULT_TIMEOUT, MEMCACHE_MAX_KEY_LENGTH, BaseCache
from django.core.exceptions import ImproperlyConfigured

from hashkv._errors import TooLargeError
from hashkv._native import Batch, Db
from hashkv._options import to_settings
from hashkv._store import Store

__all__ = ["HashKVCache"]

_DEFAULTS = {"shared": True, "max_size": "1GiB", "file_mode": 0o600}
_OPTIONS_OF_DJANGO = "MAX_ENTRIES", "CULL_FREQUENCY"
# An entry is a pickle and then its deadline, which `pickle.loads` ignores. With the deadline in the
# value, one compare-and-swap changes a number and keeps its timeout.
_DEADLINE = struct.Struct("<d")
_PROTOCOL = 5

# Django makes a backend for each thread and each asynchronous request. They share one open store.
_stores: dict[tuple[object, ...], Store] = {}


class HashKVCache(BaseCache):
    """`LOCATION` is a folder. `OPTIONS` are keywords of `hashkv.open`; `max_size` is 1 GiB."""

    _max_entries: int
    _cull_frequency: int

    def __init__(self, location: str | os.PathLike[str], params: dict[str, Any]) -> None:
        super().__init__(params)
        if not location:
            raise ImproperlyConfigured("HashKVCache needs a folder as its LOCATION")
        self._folder = os.path.abspath(location)
        options = _DEFAULTS | params.get("OPTIONS", {})
        self._counts_entries = "MAX_ENTRIES" in options
        self._settings = to_settings(
            {name: value for name, value in options.items() if name not in _OPTIONS_OF_DJANGO}
        )

    @functools.cached_property
    def store(self) -> Store:
        """The store underneath, as for `cache.store.stats()`. It is opened at its first use."""
        key = self._folder, *self._settings
        if key not in _stores:
            mode = int(dict(self._settings)["file_mode"], 8)
            # Whoever may read the files may enter the folder.
            os.makedirs(self._folder, mode | (mode & 0o444) >> 2, exist_ok=True)
            _stores.setdefault(key, Store(Db(self._folder, self._settings, None)))
        return _stores[key]

    def validate_key(self, key: Any) -> None:
        # Django's own check takes longer than a read, so only doubtful keys go through it.
        if len(key) > MEMCACHE_MAX_KEY_LENGTH or " " in key or not key.isprintable():
            super().validate_key(key)

    def get(self, key: Any, default: Any = None, version: int | None = None) -> Any:
        entry = self.store.get(self.make_and_validate_key(key, version))
        return default if entry is None else pickle.loads(entry)

    def get_many(self, keys: Iterable[Any], version: int | None = None) -> dict[Any, Any]:
        names = {key: self.make_and_validate_key(key, version) for key in keys}
        entries = zip(names, self.store.get_many(names.values()), strict=True)
        return {key: pickle.loads(entry) for key, entry in entries if entry is not None}

    def has_key(self, key: Any, version: int | None = None) -> bool:
        return self.make_and_validate_key(key, version).encode() in self.store

    def set(
        self, key: Any, value: Any, timeout: Any = DEFAULT_TIMEOUT, version: int | None = None
    ) -> None:
        name = self.make_and_validate_key(key, version)
        ttl, deadline = self._expiry(timeout)
        entry = pickle.dumps(value, _PROTOCOL) + deadline
        if ttl == 0:
            self.store.delete(name)
            return
        if self._counts_entries:
            self._cull()
        try:
            self.store.put(name, entry, ttl)
        except TooLargeError:
            # The caller has said that the old value is out of date.
            self.store.delete(name)
            raise

    def set_many(
        self, data: Mapping[Any, Any], timeout: Any = DEFAULT_TIMEOUT, version: int | None = None
    ) -> list[Any]:
        refused = []
        for key, value in data.items():
            try:
                self.set(key, value, timeout, version)
            except TooLargeError:
                refused.append(key)
        return refused

    def add(
        self, key: Any, value: Any, timeout: Any = DEFAULT_TIMEOUT, version: int | None = None
    ) -> bool:
        name = self.make_and_validate_key(key, version)
        ttl, deadline = self._expiry(timeout)
        entry = pickle.dumps(value, _PROTOCOL) + deadline
        if ttl == 0:
            return name.encode() not in self.store
        if self._counts_entries and name.encode() not in self.store:
            self._cull()
        return self.store.put_if_absent(name, entry, ttl)

    def touch(self, key: Any, timeout: Any = DEFAULT_TIMEOUT, version: int | None = None) -> bool:
        name = self.make_and_validate_key(key, version)
        ttl, deadline = self._expiry(timeout)
        if ttl == 0:
            return self.store.delete(name)
        while (entry := self.store.get(name)) is not None:
            if self.store.compare_and_swap(name, entry, entry[: -_DEADLINE.size] + deadline, ttl):
                return True
        return False

    def incr(self, key: Any, delta: int = 1, version: int | None = None) -> Any:
        name, store = self.make_and_validate_key(key, version), self.store
        while (entry := store.get(name)) is not None:
            deadline = entry[-_DEADLINE.size :]
            left = _DEADLINE.unpack(deadline)[0] - time.time()
            if left <= 0:
                break
            value = pickle.loads(entry) + delta
            changed = pickle.dumps(value, _PROTOCOL) + deadline
            if store.compare_and_swap(name, entry, changed, None if left == inf else left):
                return value
        raise ValueError(f"Key '{key}' not found")

    def delete(self, key: Any, version: int | None = None) -> bool:
        return self.store.delete(self.make_and_validate_key(key, version))

    def clear(self) -> None:
        self.store.clear()

    # Django's own versions of these go key by key, and its `aincr` is not atomic.

    async def aincr(self, key: Any, delta: int = 1, version: int | None = None) -> Any:
        return await sync_to_async(self.incr)(key, delta, version)

    async def aget_many(self, keys: Iterable[Any], version: int | None = None) -> dict[Any, Any]:
        return await sync_to_async(self.get_many)(keys, version)

    async def aset_many(
        self, data: Mapping[Any, Any], timeout: Any = DEFAULT_TIMEOUT, version: int | None = None
    ) -> list[Any]:
        return await sync_to_async(self.set_many)(data, timeout, version)

    async def adelete_many(self, keys: Iterable[Any], version: int | None = None) -> None:
        await sync_to_async(self.delete_many)(keys, version)

    def _expiry(self, timeout: Any) -> tuple[float | None, bytes]:
        """The ttl, which is 0 for an entry that is not to be kept, and the packed deadline."""
        if timeout is DEFAULT_TIMEOUT:
            timeout = self.default_timeout
        if timeout is None or timeout == inf:
            return None, _DEADLINE.pack(inf)
        return timeout if timeout > 0 else 0, _DEADLINE.pack(time.time() + timeout)

    def _cull(self) -> None:
        """Keep to `MAX_ENTRIES` as Django's file backend does, by removing a share of any keys."""
        count = len(self.store)
        if count < self._max_entries:
            return
        if self._cull_frequency == 0:
            self.clear()
            return
        batch = Batch()
        for name in itertools.islice(self.store, max(1, count // self._cull_frequency)):
            batch.delete(name)
        self.store.write(batch)
