"""A Django cache backend, shared by all the worker processes of one machine.

    CACHES = {"default": {"BACKEND": "hashkv.django.HashKVCache", "LOCATION": "/var/cache/shop"}}

Values are pickled, so whoever can write to the folder can run code in the application. The folder
and its files are created private to the user.
"""

import contextlib
import functools
import hashlib
import itertools
import logging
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

from hashkv import _patterns
from hashkv._errors import (
    CorruptionError,
    DiskFullError,
    Error,
    InvalidOptionError,
    TooLargeError,
    WrongKeyError,
)
from hashkv._native import Batch, Db, replace_saved_options
from hashkv._options import to_settings
from hashkv._saved_options import is_read_only, open_or_use_saved_limit
from hashkv._secrets import Secret, has_data_keys, to_secret
from hashkv._store import Store

__all__ = ["HashKVCache"]

_DEFAULTS = {"shared": True, "max_size": "1GiB", "file_mode": 0o600}
_OPTIONS_OF_DJANGO = "MAX_ENTRIES", "CULL_FREQUENCY"
# An entry is a pickle and then its deadline, which `pickle.loads` ignores. With the deadline in the
# value, one compare-and-swap changes a number and keeps its timeout.
_DEADLINE = struct.Struct("<d")
_PROTOCOL = 5
_MAX_KEY_BYTES = 65_535
# A longer key keeps this many bytes, and the rest is replaced by a hash.
_KEPT_KEY_BYTES = 1_000
# Stands for a key, to find out where KEY_FUNCTION puts it. Digits survive a change of case.
_PLACEHOLDER = "8204916370552"
# A timeout longer than the longest TTL means that the entry never expires.
_MAX_TTL = 1_000 * 365 * 86_400
_MISSING = object()

_log = logging.getLogger("hashkv.django")

# Django makes a backend for each thread and each asynchronous request. They share one open store.
_stores: dict[tuple[object, ...], Store] = {}
_FINGERPRINT_SALT = os.urandom(32)


def _fingerprint(secret: Secret | None) -> object:
    """Tell secrets apart without keeping them, so that a wrong one finds no store in `_stores`."""
    if secret is None:
        return None
    if secret.kind == "key_file":
        # The file is not read again, so a running worker is not affected by a change of key.
        return secret.value
    data = (
        secret.value.encode(errors="surrogatepass") if secret.kind == "passphrase" else secret.value
    )
    return secret.kind, hashlib.blake2b(data, key=_FINGERPRINT_SALT).digest()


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
        self._secret = to_secret(
            options.pop("key", None), options.pop("passphrase", None), options.pop("key_file", None)
        )
        self._counts_entries = "MAX_ENTRIES" in options
        self._settings = to_settings(
            {name: value for name, value in options.items() if name not in _OPTIONS_OF_DJANGO}
        )

    @functools.cached_property
    def store(self) -> Store:
        """The underlying store, as in `cache.store.stats()`. It is opened at first use."""
        key = self._folder, _fingerprint(self._secret), *self._settings
        if key not in _stores:
            mode = int(dict(self._settings)["file_mode"], 8)
            # Give the folder an execute bit for each read bit of the file mode.
            os.makedirs(self._folder, mode | (mode & 0o444) >> 2, exist_ok=True)
            _stores.setdefault(key, Store(self._open()))
        return _stores[key]

    def validate_key(self, key: Any) -> None:
        # Django's check is slower than a read, so it runs only on keys that might fail it.
        if len(key) > MEMCACHE_MAX_KEY_LENGTH or " " in key or not key.isprintable():
            super().validate_key(key)

    def get(self, key: Any, default: Any = None, version: int | None = None) -> Any:
        name, store = self._name(key, version), self.store
        try:
            entry = store.get(name)
        except CorruptionError:
            self._discard_unreadable(name)
            return default
        return default if entry is None else self._unpickle(name, entry, default)

    def get_many(self, keys: Iterable[Any], version: int | None = None) -> dict[Any, Any]:
        names = {key: self._name(key, version) for key in keys}
        try:
            entries = self.store.get_many(names.values())
        except CorruptionError:
            entries = [self._entry(name) for name in names.values()]
        values = {
            key: self._unpickle(name, entry, _MISSING)
            for (key, name), entry in zip(names.items(), entries, strict=True)
            if entry is not None
        }
        return {key: value for key, value in values.items() if value is not _MISSING}

    def has_key(self, key: Any, version: int | None = None) -> bool:
        return self._contains(self._name(key, version))

    def get_or_set(
        self, key: Any, default: Any, timeout: Any = DEFAULT_TIMEOUT, version: int | None = None
    ) -> Any:
        # Django's version reads the entry that it has just added, and eviction would count a hit.
        value = self.get(key, _MISSING, version)
        if value is not _MISSING:
            return value
        value = default() if callable(default) else default
        return value if self.add(key, value, timeout, version) else self.get(key, value, version)

    def set(
        self, key: Any, value: Any, timeout: Any = DEFAULT_TIMEOUT, version: int | None = None
    ) -> None:
        name = self._name(key, version)
        try:
            ttl, deadline = self._expiry(timeout)
            entry = pickle.dumps(value, _PROTOCOL) + deadline
            if ttl == 0:
                self.store.delete(name)
                return
            if self._counts_entries:
                self._cull()
            self.store.put(name, entry, ttl)
        except Exception:
            # The write failed, but the old value is stale, so try to remove it.
            with contextlib.suppress(Error):
                self._remove(name)
            raise

    def set_many(
        self, data: Mapping[Any, Any], timeout: Any = DEFAULT_TIMEOUT, version: int | None = None
    ) -> list[Any]:
        refused = []
        entries = iter(data.items())
        for key, value in entries:
            try:
                self.set(key, value, timeout, version)
            except (TooLargeError, DiskFullError):
                refused.append(key)
            except Exception:
                with contextlib.suppress(Error):
                    self.delete_many([unwritten for unwritten, _ in entries], version)
                raise
        return refused

    def add(
        self, key: Any, value: Any, timeout: Any = DEFAULT_TIMEOUT, version: int | None = None
    ) -> bool:
        name = self._name(key, version)
        ttl, deadline = self._expiry(timeout)
        entry = pickle.dumps(value, _PROTOCOL) + deadline
        if ttl == 0:
            return not self._contains(name)
        if self._counts_entries and not self._contains(name):
            self._cull()
        try:
            return self.store.put_if_absent(name, entry, ttl)
        except CorruptionError:
            self._discard_unreadable(name)
            return self.store.put_if_absent(name, entry, ttl)

    def touch(self, key: Any, timeout: Any = DEFAULT_TIMEOUT, version: int | None = None) -> bool:
        name = self._name(key, version)
        ttl, deadline = self._expiry(timeout)
        if ttl == 0:
            return self._remove(name)
        while (entry := self._entry(name)) is not None:
            if self.store.compare_and_swap(name, entry, entry[: -_DEADLINE.size] + deadline, ttl):
                return True
        return False

    def incr(self, key: Any, delta: int = 1, version: int | None = None) -> Any:
        name, store = self._name(key, version), self.store
        while (entry := self._entry(name)) is not None:
            number = self._unpickle(name, entry, _MISSING)
            if number is _MISSING:
                break
            deadline = entry[-_DEADLINE.size :]
            left = _DEADLINE.unpack(deadline)[0] - time.time()
            if left <= 0:
                break
            value = number + delta
            changed = pickle.dumps(value, _PROTOCOL) + deadline
            if store.compare_and_swap(name, entry, changed, None if left == inf else left):
                return value
        raise ValueError(f"Key '{key}' not found")

    def delete(self, key: Any, version: int | None = None) -> bool:
        return self._remove(self._name(key, version))

    def delete_pattern(
        self,
        pattern: str,
        version: int | None = None,
        prefix: str | None = None,
        itersize: int | None = None,
    ) -> int:
        """Remove the entries whose keys match a glob pattern, and return how many there were.

        This is as in django-redis. `prefix` replaces `KEY_PREFIX`, and `itersize` has no effect.
        """
        pattern = self._pattern_of_names(pattern, version, prefix)
        matches = _patterns.to_regex(pattern).fullmatch
        start = _patterns.literal_prefix(pattern).encode("utf-8", "surrogatepass")
        names = [
            name
            for name in self.store.scan_keys(start[:_KEPT_KEY_BYTES])
            # A key that was cut (see `_name`) may match, and a miss is better than a stale entry.
            if b"\xff" in name or matches(name.decode("utf-8", "surrogatepass"))
        ]
        return sum(map(self._remove, names))

    def clear(self) -> None:
        self.store.clear()

    async def aget_or_set(
        self, key: Any, default: Any, timeout: Any = DEFAULT_TIMEOUT, version: int | None = None
    ) -> Any:
        value = await self.aget(key, _MISSING, version)
        if value is not _MISSING:
            return value
        value = default() if callable(default) else default
        is_added = await self.aadd(key, value, timeout, version)
        return value if is_added else await self.aget(key, value, version)

    async def adelete_pattern(
        self,
        pattern: str,
        version: int | None = None,
        prefix: str | None = None,
        itersize: int | None = None,
    ) -> int:
        """Await `delete_pattern`."""
        return await sync_to_async(self.delete_pattern)(pattern, version, prefix, itersize)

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

    def _open(self) -> Db:
        """Save the settings in the store, so that the `hashkv` command uses them, and open it."""
        if is_read_only(self._settings):
            return Db(self._folder, self._settings, self._secret, None)
        try:
            # Saving needs no key, but a worker that lacks it must not change the store's limit.
            if self._secret is not None or not has_data_keys(self._folder):
                replace_saved_options(self._folder, self._settings, self._secret)
        except (InvalidOptionError, WrongKeyError):
            raise
        except Error:
            # The disk may be full. If the store cannot be used at all, the open reports that.
            _log.warning("the options of cache %r cannot be saved", self._folder, exc_info=True)
        # The saved limit differs if saving failed, or if a worker with other settings saved later.
        return open_or_use_saved_limit(self._folder, self._settings, self._secret)

    def _pattern_of_names(self, pattern: str, version: int | None, prefix: str | None) -> str:
        """Apply `KEY_FUNCTION` to a pattern, and escape the text that it adds."""
        if not isinstance(pattern, str):
            raise TypeError(f"expected a str as the pattern, not {type(pattern).__name__}")
        prefix = self.key_prefix if prefix is None else prefix
        version = self.version if version is None else version
        sample: str = self.key_func(_PLACEHOLDER, prefix, version)
        before, found, after = sample.partition(_PLACEHOLDER)
        name: str = self.key_func(pattern, prefix, version)
        if not (found and name.startswith(before) and name.endswith(after)):
            raise ImproperlyConfigured(
                "delete_pattern needs a KEY_FUNCTION that keeps the key's text and adds the same "
                "text to every key; a hashed key cannot be matched"
            )
        pattern = name.removeprefix(before).removesuffix(after)
        return _patterns.escape(before) + pattern + _patterns.escape(after)

    def _name(self, key: Any, version: int | None) -> bytes:
        """Return the key to use in the store. One that is too long is cut and ends in a hash."""
        name: bytes = self.make_and_validate_key(key, version).encode("utf-8", "surrogatepass")
        if len(name) <= _MAX_KEY_BYTES:
            return name
        # UTF-8 never contains the byte 0xff, so this cannot collide with an ordinary key.
        return name[:_KEPT_KEY_BYTES] + b"\xff" + hashlib.sha256(name).digest()

    def _entry(self, name: bytes) -> bytes | None:
        try:
            return self.store.get(name)
        except CorruptionError:
            self._discard_unreadable(name)
            return None

    def _contains(self, name: bytes) -> bool:
        try:
            return name in self.store
        except CorruptionError:
            self._discard_unreadable(name)
            return False

    def _unpickle(self, name: bytes, entry: bytes, default: Any) -> Any:
        try:
            return pickle.loads(entry)
        except Exception:
            # Its class may have been renamed or removed since.
            self._discard_unreadable(name)
            return default

    def _discard_unreadable(self, name: bytes) -> None:
        """Logs the exception that is being handled, and removes the entry if the store allows."""
        _log.warning("cache entry %r cannot be read, and counts as a miss", name, exc_info=True)
        with contextlib.suppress(Error):
            self.store.delete(name)

    def _remove(self, name: bytes) -> bool:
        try:
            return self.store.delete(name)
        except DiskFullError:
            # Clearing needs less room than a delete, and an empty cache is better than a stale one.
            self.store.clear()
            return True

    def _expiry(self, timeout: Any) -> tuple[float | None, bytes]:
        """Return the ttl and the packed deadline. A ttl of 0 means: do not store the entry."""
        if timeout is DEFAULT_TIMEOUT:
            timeout = self.default_timeout
        if timeout is None or timeout > _MAX_TTL:
            return None, _DEADLINE.pack(inf)
        return timeout if timeout > 0 else 0, _DEADLINE.pack(time.time() + timeout)

    def _cull(self) -> None:
        """Enforce `MAX_ENTRIES` as Django's file backend does: remove a fraction of the keys."""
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
