"""Loads the native module, which can serve only one interpreter in a process.

At its first import, the native module keeps the exception and report classes of this package for
the life of the process. Any later import must use those same classes, or `except` would not match.
"""

import importlib
import os
import sys
from types import ModuleType

# The native module keeps references to the classes and functions of these modules.
_KEPT = "_buffers", "_errors", "_reports"
_REMEDY = (
    "with mod_wsgi, set `WSGIApplicationGroup %{GLOBAL}` and give each site its own "
    "WSGIDaemonProcess; elsewhere, use threads or processes in place of subinterpreters"
)


def _reuse_kept_modules() -> None:
    """Put back the modules of the first import, if they were removed from `sys.modules`."""
    # Each interpreter has its own `sys`. Another copy of the package has its own native module.
    by_copy = vars(sys).setdefault("_hashkv_kept_modules", {})
    kept: dict[str, ModuleType] = by_copy.setdefault(os.path.realpath(__file__), {})
    for name in _KEPT:
        if name not in kept:
            kept[name] = importlib.import_module(f"hashkv.{name}")
        sys.modules[f"hashkv.{name}"] = kept[name]
        setattr(sys.modules["hashkv"], name, kept[name])


def load_native_module() -> None:
    """Import the native module, or raise ImportError if it cannot serve this interpreter."""
    _reuse_kept_modules()
    try:
        from hashkv._native import Batch
    except ImportError as failure:
        # CPython refuses the module in an isolated subinterpreter. Add advice to its message.
        if "subinterpreter" in str(failure):
            raise ImportError(f"hashkv cannot run in this subinterpreter; {_REMEDY}") from failure
        raise
    from hashkv._errors import Error

    try:
        # Trigger an error, to check that the native module raises this interpreter's classes.
        Batch().put("", "", -1)
    except Error:
        pass
    except ValueError:
        raise ImportError(
            f"hashkv was already imported by another interpreter in this process; {_REMEDY}"
        ) from None
