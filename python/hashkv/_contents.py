"""Extracts the state of objects that are not plain data, so that they can be fingerprinted."""

import copyreg
import functools
import itertools
import os
import sys
from types import MappingProxyType
from typing import Any

# Classes for synchronization, logging or caching. Their state does not affect a function's result.
_STATE_IGNORED = {
    "_contextvars": {"ContextVar"},
    "_thread": {"lock", "RLock", "_local"},
    "_weakrefset": {"WeakSet"},
    "asyncio.locks": {"Lock", "Event", "Condition", "Semaphore", "Barrier"},
    "concurrent.futures._base": {"Executor"},
    "logging": {"Logger", "LoggerAdapter", "Handler"},
    "multiprocessing.synchronize": {"SemLock", "Event", "Condition"},
    "threading": {"Event", "Condition", "Semaphore", "Barrier"},
    "weakref": {"WeakKeyDictionary", "WeakValueDictionary"},
}
# Objects whose state differs in every run: the standard streams, and the generators behind
# `random.random` and `numpy.random.rand`.
_PROCESS_STATE = [
    *(("sys", name) for name in ("stdout", "stderr", "__stdout__", "__stderr__")),
    ("random", "_inst"),
    ("numpy.random.mtrand", "_rand"),
]
# `functools.wraps` copies these attributes to a wrapper object. They do not affect behaviour.
_ANNOTATIONS = "__annotate__", "__annotations__"


def is_plumbing(value: object) -> bool:
    """Whether only the type of `value` matters, as for a lock, a logger or a bare `object()`."""
    kind = type(value)
    return (
        kind is object
        or any(base.__name__ in _STATE_IGNORED.get(base.__module__, ()) for base in kind.__mro__)
        or any(value is getattr(sys.modules.get(home), name, None) for home, name in _PROCESS_STATE)
    )


def is_installed(definition: Any) -> bool:
    """Whether a class or function belongs to Python or to an installed package."""
    name = str(definition.__module__)
    file = getattr(sys.modules.get(name), "__file__", None)
    if not file:
        return name.partition(".")[0] in sys.stdlib_module_names
    return file.startswith(os.path.dirname(functools.__file__) + os.sep) or any(
        folder in ("site-packages", "dist-packages") for folder in file.split(os.sep)
    )


def of(value: Any) -> list[object]:
    """The parts from which `copy` and `pickle` would rebuild `value`. Raises if there are none."""
    kind: Any = type(value)
    if kind is MappingProxyType:
        return [dict(value)]
    if kind is bytearray:
        return [bytes(value)]
    if kind is memoryview:
        return [value.format, value.shape, value.tobytes()]
    if kind is itertools.count:
        return [repr(value)]
    if kind.__module__ == "itertools":
        # Python 3.12 warns about copying these, and 3.14 refuses.
        raise TypeError(f"cannot copy {kind.__name__}")
    reducer = copyreg.dispatch_table.get(kind)
    # With pickle protocol 5, an array exposes its buffer instead of copying it.
    parts: str | tuple[Any, ...]
    parts = reducer(value) if reducer else kind.__reduce_ex__(value, 5)
    if isinstance(parts, str):
        return [getattr(value, "__module__", None), parts]
    # The last three parts are optional.
    maker, arguments, state, items, pairs = [*parts, None, None, None][:5]
    if isinstance(value, set | frozenset):
        # A subclass lists its members in an order that varies between runs.
        arguments = frozenset(value)
    if type(state) is dict and "__wrapped__" in state:
        state = {name: each for name, each in state.items() if name not in _ANNOTATIONS}
    return [maker, arguments, state, list(items or ()), list(pairs or ())]


def of_numpy_scalar(value: Any) -> list[object] | None:
    """The type and exact value of a NumPy scalar, or None for any other object."""
    # A program that has such a scalar has imported NumPy already.
    numpy: Any = sys.modules.get("numpy")
    kind = type(value)
    if kind.__module__ != "numpy" or not issubclass(kind, getattr(numpy, "generic", ())):
        return None
    content: object
    if value.dtype.names is not None:
        content = [(name, value[name]) for name in value.dtype.names]
    elif value.dtype.char in "gG":
        # The bytes of a long double include padding that is not initialized.
        content = [numpy.format_float_scientific(part) for part in (value.real, value.imag)]
    else:
        content = value.tobytes()
    return [kind.__name__, value.dtype.str, content]
