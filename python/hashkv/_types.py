"""Names for the kinds of argument that many calls take."""

import inspect
import mmap
import os
from array import array
from collections.abc import Callable, Iterable, Mapping
from datetime import timedelta
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

if TYPE_CHECKING:
    from typing_extensions import Buffer as Buffer
else:
    Buffer = bytes | bytearray | memoryview | array | mmap.mmap

T = TypeVar("T")
Function = TypeVar("Function", bound=Callable[..., Any])

Data: TypeAlias = str | Buffer
Ttl: TypeAlias = float | timedelta | None
Timeout: TypeAlias = float | timedelta | None
AnyPath: TypeAlias = str | bytes | os.PathLike[str] | os.PathLike[bytes]
Pairs: TypeAlias = Mapping[Any, T] | Iterable[tuple[Data, T]]
OnProgress: TypeAlias = Callable[[int, int], object] | None

# Marks an omitted argument where None is a valid value.
MISSING: Any = object()


def require_plain_function(function: object) -> None:
    """Refuse a coroutine function as the argument of `transact`."""
    if inspect.iscoroutinefunction(function):
        raise TypeError("transact takes a plain function: a coroutine would run too late")


def each_pair(pairs: Pairs[T]) -> Iterable[tuple[Data, T]]:
    """The items of a mapping, or the pairs as they are."""
    return pairs.items() if isinstance(pairs, Mapping) else pairs
