"""Views of a store whose values, and optionally keys, are Python objects."""

import json
import pickle
from collections.abc import (
    Callable,
    ItemsView,
    Iterable,
    Iterator,
    Mapping,
    MutableMapping,
    ValuesView,
)
from dataclasses import dataclass
from typing import Any, Generic, Protocol, Self, TypeVar, overload, runtime_checkable

from hashkv._mapping import Readable, ScannedItems, ScannedValues, Writable
from hashkv._native import pack, unpack
from hashkv._types import MISSING, Data, T, Ttl, each_pair, require_plain_function

V = TypeVar("V")


@dataclass(frozen=True)
class Codec(Generic[V]):
    """A pair of functions from a value to bytes (or `str`, stored as UTF-8) and back."""

    encode: Callable[[V], Data]
    decode: Callable[[bytes], V]


def _encode_json(value: object) -> bytes:
    """Compact, strict JSON in UTF-8."""
    text = json.dumps(value, ensure_ascii=False, allow_nan=False, separators=(",", ":"))
    # A lone surrogate has no UTF-8, and its Python escape is also its JSON escape.
    return text.encode(errors="backslashreplace")


TEXT: Codec[str] = Codec(str.encode, bytes.decode)
JSON: Codec[Any] = Codec(_encode_json, json.loads)
TUPLE: Codec[tuple[Any, ...]] = Codec(pack, unpack)
# Unpickling can run arbitrary code. Use this only for stores whose writers you trust.
PICKLE: Codec[Any] = Codec(pickle.dumps, pickle.loads)


def require_codec(codec: Codec[V]) -> Codec[V]:
    """Raise TypeError now if `codec` is not a Codec, instead of failing at the first read."""
    if not isinstance(codec, Codec):
        raise TypeError(
            f"expected hashkv.TEXT, JSON, TUPLE, PICKLE or a hashkv.Codec, not {codec!r}"
        )
    return codec


class TypedSnapshot(Mapping[Any, V]):
    """A read-only mapping that decodes its values, and its keys if it has a codec for them."""

    # Pickles of version 0.1.0 lack this attribute.
    _keys: Codec[Any] | None = None

    def __init__(
        self, source: Readable, codec: Codec[V], /, *, keys: Codec[Any] | None = None
    ) -> None:
        self._source = source
        self._codec = require_codec(codec)
        self._keys = None if keys is None else require_codec(keys)

    def __getitem__(self, key: Any) -> V:
        if (stored := self._source.get(self._encode_key(key))) is None:
            raise KeyError(key)
        return self._codec.decode(stored)

    def __contains__(self, key: object) -> bool:
        return self._encode_key(key) in self._source

    def __iter__(self) -> Iterator[Any]:
        return self.scan_keys()

    def __len__(self) -> int:
        return len(self._source)

    def __bool__(self) -> bool:
        return bool(self._source)

    def __repr__(self) -> str:
        return f"<hashkv.{type(self).__name__} of {self._source!r}>"

    @overload
    def get(self, key: Any) -> V | None: ...
    @overload
    def get(self, key: Any, default: T) -> V | T: ...
    def get(self, key: Any, default: Any = None) -> Any:
        """Return the value of `key`, or `default` if it is absent."""
        stored = self._source.get(self._encode_key(key))
        return default if stored is None else self._codec.decode(stored)

    def get_many(self, keys: Iterable[Any]) -> list[V | None]:
        """Return a list of the values of `keys`, with None where one is absent."""
        if isinstance(keys, str | bytes):
            raise TypeError(f"expected an iterable of keys, not {type(keys).__name__}")
        values = self._source.get_many(keys if self._keys is None else map(self._keys.encode, keys))
        return [None if stored is None else self._codec.decode(stored) for stored in values]

    def items(self) -> ItemsView[Any, V]:
        """A view of the items. Each iteration is lazy and reads a snapshot."""
        return ScannedItems(self)

    def values(self) -> ValuesView[V]:
        """A view of the values. Each iteration is lazy and reads a snapshot."""
        return ScannedValues(self)

    def scan(
        self, prefix: Any = None, *, start: Any = None, end: Any = None, **selection: Any
    ) -> Iterator[tuple[Any, V]]:
        """Iterate over decoded items. The arguments are those of `Store.scan`.

        `prefix`, `start` and `end` have the type of the keys. A tuple prefix matches only whole
        elements.
        """
        items = self._source.scan(**self._encode_range(prefix, start, end), **selection)
        return ((self._decode_key(key), self._codec.decode(stored)) for key, stored in items)

    def scan_keys(
        self, prefix: Any = None, *, start: Any = None, end: Any = None, **selection: Any
    ) -> Iterator[Any]:
        """Like `scan`, but yield only the keys."""
        keys = self._source.scan_keys(**self._encode_range(prefix, start, end), **selection)
        return keys if self._keys is None else map(self._keys.decode, keys)

    def count(self, prefix: Any = None, *, start: Any = None, end: Any = None) -> int:
        """Return the number of keys that `scan` would return. With no arguments, this is `len`."""
        return self._source.count(**self._encode_range(prefix, start, end))

    def _encode_key(self, key: Any) -> Any:
        return key if self._keys is None else self._keys.encode(key)

    def _decode_key(self, stored_key: bytes) -> Any:
        return stored_key if self._keys is None else self._keys.decode(stored_key)

    def _encode_range(self, prefix: Any, start: Any, end: Any) -> dict[str, Any]:
        """Return the keywords that select these keys in the source."""
        given = {"prefix": prefix, "start": start, "end": end}
        encoded = {name: self._encode_key(key) for name, key in given.items() if key is not None}
        if prefix is not None and self._keys == TUPLE:
            # No element starts with 0xff. That byte follows the prefix only in a key that continues
            # the prefix's last element with a NUL, and such a key must not match.
            after = encoded["prefix"] + b"\xff"
            encoded["end"] = min(encoded.get("end", after), after)
        return encoded


class Typed(TypedSnapshot[V], MutableMapping[Any, V]):
    """A mapping that encodes and decodes its values, and optionally its keys. See `Store.typed`.

    A value that was read is a copy: after changing it, assign it again.
    """

    _source: Writable

    def __setitem__(self, key: Any, value: V) -> None:
        self.put(key, value)

    def __delitem__(self, key: Any) -> None:
        if not self._source.delete(self._encode_key(key)):
            raise KeyError(key)

    def put(self, key: Any, value: V, ttl: Ttl = None) -> None:
        """Set `key` to `value`. With a `ttl` (seconds or a timedelta) the key expires."""
        self._source.put(self._encode_key(key), self._codec.encode(value), ttl)

    def put_if_absent(self, key: Any, value: V, ttl: Ttl = None) -> bool:
        """Set `key` to `value` only if it is absent. Return whether it was set."""
        return self._source.put_if_absent(self._encode_key(key), self._codec.encode(value), ttl)

    def put_many(self, pairs: Mapping[Any, V] | Iterable[tuple[Any, V]], ttl: Ttl = None) -> None:
        """Put every item of a mapping, or every pair of an iterable, in one commit."""
        encode_key, encode = self._encode_key, self._codec.encode
        encoded = ((encode_key(key), encode(value)) for key, value in each_pair(pairs))
        self._source.put_many(encoded, ttl)

    def set_ttl(self, key: Any, ttl: Ttl) -> bool:
        """Give `key` a new time to live, or none. Return whether the key was there."""
        return self._source.set_ttl(self._encode_key(key), ttl)

    def delete(self, key: Any) -> bool:
        """Remove `key`. Return whether it was there."""
        return self._source.delete(self._encode_key(key))

    def delete_range(self, prefix: Any = None, *, start: Any = None, end: Any = None) -> int:
        """Remove the keys that `scan` would return, atomically. Return how many there were."""
        return self._source.delete_range(**self._encode_range(prefix, start, end))

    @overload
    def pop(self, key: Any) -> V: ...
    @overload
    def pop(self, key: Any, default: T) -> V | T: ...
    def pop(self, key: Any, default: Any = MISSING) -> Any:
        """Remove `key` and return its value, atomically. If decoding fails, the key is kept."""
        value = self._pop_stored(self._encode_key(key), default)
        if value is MISSING:
            raise KeyError(key)
        return value

    def popitem(self) -> tuple[Any, V]:
        """Remove and return some item, atomically. Raises KeyError if there is none."""

        def pop(stored_key: bytes, default: Any) -> Any:
            # Decode first, so that an item whose key cannot be decoded stays in the store.
            key = self._decode_key(stored_key)
            value = self._pop_stored(stored_key, default)
            return default if value is default else (key, value)

        item: tuple[Any, V] = self._source._pop_any(pop)[1]
        return item

    def setdefault(self, key: Any, default: Any = None) -> V:
        """Return the value of `key`, first setting it to `default` if it is absent."""
        stored_key = self._encode_key(key)
        if (stored := self._source.get(stored_key)) is None:
            stored = self._source.setdefault(stored_key, self._codec.encode(default))
        return self._codec.decode(stored)

    def clear(self) -> None:
        """Remove every key of the namespace."""
        self._source.clear()

    def transaction(self) -> "TypedTransaction[V]":
        """Begin a transaction that has this view's codecs. See `Store.transaction`."""
        return TypedTransaction(self._store().transaction(), self._codec, keys=self._keys)

    def transact(self, function: "Callable[[TypedTransaction[V]], T]", *, attempts: int = 100) -> T:
        """Like `Store.transact`, but `function` gets a transaction with this view's codecs."""
        require_plain_function(function)

        def run(transaction: Writable) -> T:
            return function(TypedTransaction(transaction, self._codec, keys=self._keys))

        return self._store().transact(run, attempts=attempts)

    def _store(self) -> "_Store":
        if not isinstance(self._source, _Store):
            raise TypeError("this view is already in a transaction, and transactions do not nest")
        return self._source

    def _pop_stored(self, stored_key: Data, default: Any) -> Any:
        while (stored := self._source.get(stored_key)) is not None:
            value = self._codec.decode(stored)
            if self._source.compare_and_swap(stored_key, stored, None):
                return value
        return default


class TypedTransaction(Typed[V]):
    """A typed view that owns its transaction. See `Typed.transaction`."""

    # This is a `Transaction`, whose module imports this one.
    _source: Any

    @property
    def finished(self) -> bool:
        """Whether the transaction has been committed or rolled back."""
        return bool(self._source.finished)

    def commit(self) -> None:
        """Apply the writes, or raise ConflictError and apply none."""
        self._source.commit()

    def rollback(self) -> None:
        """Discard the writes. Does nothing once the transaction has finished."""
        self._source.rollback()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._source.__exit__(*exception)


@runtime_checkable
class _Store(Protocol):
    """The methods that a view needs from `Store`, whose module imports this one."""

    def transaction(self) -> Writable: ...
    def transact(self, function: Callable[[Writable], T], *, attempts: int) -> T: ...
