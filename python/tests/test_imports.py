"""The package's modules import downward only."""

import ast
from pathlib import Path

import hashkv

# From the bottom up. A module may import only from the layers before its own.
LAYERS = [
    {"_buffers", "_contents", "_errors", "_flight", "_options", "_patterns", "_reports", "_types"},
    {"_secrets"},
    {"_native"},
    {"_encryption", "_saved_options"},
    {"_identity", "_interpreter", "_streams"},
    {"_changes", "_mapping"},
    {"_async_feed", "_typed"},
    {"_isolation"},
    {"_store"},
    {"_entries", "_fingerprint", "_reset"},
    {"_memoize", "aio", "dbm", "django"},
    {"__init__", "__main__"},
]
LEVELS = {module: level for level, layer in enumerate(LAYERS) for module in layer}


def imported_modules(source):
    """Every import counts: in a function, under TYPE_CHECKING, or relative."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import | ast.ImportFrom):
            start = ["hashkv"] if getattr(node, "level", 0) else []
            start += (getattr(node, "module", None) or "").split()
            for alias in node.names:
                package, module, *_ = *".".join([*start, alias.name]).split("."), "__init__"
                if package == "hashkv":
                    yield module if module in LEVELS else "__init__"


def test_imports_point_down():
    files = [
        *Path(hashkv.__file__).parent.glob("*.py"),
        *Path(hashkv.__file__).parent.glob("*.pyi"),
    ]
    assert {file.stem for file in files} == set(LEVELS)
    upward = [
        (file.stem, module)
        for file in files
        for module in imported_modules(file.read_text())
        if LEVELS[module] >= LEVELS[file.stem]
    ]
    assert upward == []


def test_every_form_of_import_is_detected():
    source = """
import os, hashkv, hashkv.aio
from hashkv import _store, Store
if TYPE_CHECKING:
    from hashkv._typed import Codec
def later():
    from . import dbm
    from ._mapping import Readable
"""
    expected = ["__init__", "aio", "_store", "__init__", "_typed", "dbm", "_mapping"]
    assert list(imported_modules(source)) == expected
