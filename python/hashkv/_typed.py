"""Views of a store whose values are Python objects."""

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
from typing import Any, Generic, TypeVar, overload

from hashkv._mapping import Readable, ScannedItems, ScannedValues, Writable
from hashkv._types import MISSING, Data, Pairs, T, Ttl, each_pair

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
# Unpickling can run arbitrary code. Use this only for stores whose writers you trust.
PICKLE: Codec[Any] = Codec(pickle.dumps, pickle.loads)


def require_codec(codec: Codec[V]) -> Codec[V]:
    """Raise TypeError now if `codec` is not a Codec, instead of failing at the first read."""
    if not isinstance(codec, Codec):
        raise TypeError(f"expected hashkv.TEXT, JSON, PICKLE or a hashkv.Codec, not {codec!r}")
    return codec


class TypedSnapshot(Mapping[bytes, V]):
    """A read-only mapping that decodes its values. Keys are as in the store."""

    def __init__(self, source: Readable, codec: Codec[V], /) -> None:
        self._source = source
        self._codec = require_codec(codec)

    def __getitem__(self, key: Data) -> V:
        return self._codec.decode(self._source[key])

    def __contains__(self, key: object) -> bool:
        return key in self._source

    def __iter__(self) -> Iterator[bytes]:
        return iter(self._source)

    def __len__(self) -> int:
        return len(self._source)

    def __bool__(self) -> bool:
        return bool(self._source)

    def __repr__(self) -> str:
        return f"<hashkv.{type(self).__name__} of {self._source!r}>"

    @overload
    def get(self, key: Data) -> V | None: ...
    @overload
    def get(self, key: Data, default: T) -> V | T: ...
    def get(self, key: Data, default: Any = None) -> Any:
        """Return the value of `key`, or `default` if it is absent."""
        stored = self._source.get(key)
        return default if stored is None else self._codec.decode(stored)

    def get_many(self, keys: Iterable[Data]) -> list[V | None]:
        """Return a list of the values of `keys`, with None where one is absent."""
        values = self._source.get_many(keys)
        return [None if stored is None else self._codec.decode(stored) for stored in values]

    def items(self) -> ItemsView[bytes, V]:
        """A view of the items. Each iteration is lazy and reads a snapshot."""
        return ScannedItems(self)

    def values(self) -> ValuesView[V]:
        """A view of the values. Each iteration is lazy and reads a snapshot."""
        return ScannedValues(self)

    def scan(self, prefix: Data | None = None, **selection: Any) -> Iterator[tuple[bytes, V]]:
        """Iterate over decoded items. The arguments are those of `Store.scan`."""
        items = self._source.scan(prefix, **selection)
        return ((key, self._codec.decode(stored)) for key, stored in items)


class Typed(TypedSnapshot[V], MutableMapping[bytes, V]):
    """A mapping that encodes and decodes its values. See `Store.typed`.

    A value that was read is a copy: after changing it, assign it again.
    """

    _source: Writable

    def __setitem__(self, key: Data, value: V) -> None:
        self.put(key, value)

    def __delitem__(self, key: Data) -> None:
        del self._source[key]

    def put(self, key: Data, value: V, ttl: Ttl = None) -> None:
        """Set `key` to `value`. With a `ttl` (seconds or a timedelta) the key expires."""
        self._source.put(key, self._codec.encode(value), ttl)

    def put_many(self, pairs: Pairs[V], ttl: Ttl = None) -> None:
        """Put every item of a mapping, or every pair of an iterable, in one commit."""
        encode = self._codec.encode
        self._source.put_many(((key, encode(value)) for key, value in each_pair(pairs)), ttl)

    def delete(self, key: Data) -> bool:
        """Remove `key`. Return whether it was there."""
        return self._source.delete(key)

    @overload
    def pop(self, key: Data) -> V: ...
    @overload
    def pop(self, key: Data, default: T) -> V | T: ...
    def pop(self, key: Data, default: Any = MISSING) -> Any:
        """Remove `key` and return its value, atomically. If decoding fails, the key is kept."""
        while (stored := self._source.get(key)) is not None:
            value = self._codec.decode(stored)
            if self._source.compare_and_swap(key, stored, None):
                return value
        if default is MISSING:
            raise KeyError(key)
        return default

    def popitem(self) -> tuple[bytes, V]:
        """Remove and return some item, atomically. Raises KeyError if there is none."""
        return self._source._pop_any(self.pop)

    def setdefault(self, key: Data, default: Any = None) -> V:
        """Return the value of `key`, first setting it to `default` if it is absent."""
        if (stored := self._source.get(key)) is None:
            stored = self._source.setdefault(key, self._codec.encode(default))
        return self._codec.decode(stored)

    def clear(self) -> None:
        """Remove every key of the namespace."""
        self._source.clear()
