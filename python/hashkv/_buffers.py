"""Rejects buffers that hold pointers, since a stored address is useless to a later reader."""

import re
from typing import Any

_FIELD_NAME = re.compile(":[^:]*:")
# The pointer format codes of PEP 3118, and the two that ctypes uses for string pointers (z, Z). Z
# before a float code means a complex number, not a pointer.
_POINTER_CODE = re.compile("[OPXz&]|Z(?![efdg])")


def refuse_pointers(view: memoryview) -> None:
    """Raise TypeError if an item of `view` is a pointer, or has one among its fields."""
    if _POINTER_CODE.search(_FIELD_NAME.sub(" ", view.format)) or _hides_pointer(type(view.obj)):
        raise TypeError(
            f"{type(view.obj).__name__} is a pointer, or an array of objects or pointers: "
            "it holds addresses, not data; store what they point to"
        )


def _hides_pointer(kind: Any) -> bool:
    """Whether a ctypes type contains a pointer.

    The buffer format that ctypes reports omits the fields of unions and packed structures, and
    inherited fields, so this inspects the type itself.
    """
    bases = {base.__name__ for base in kind.__mro__ if base.__module__ == "_ctypes"}
    if "Array" in bases:
        return _hides_pointer(kind._type_)
    if "_SimpleCData" in bases:
        return bool(_POINTER_CODE.search(kind._type_))
    if bases & {"Structure", "Union"}:
        fields = (field for base in kind.__mro__ for field in vars(base).get("_fields_", ()))
        return any(_hides_pointer(field[1]) for field in fields)
    return bool(bases & {"_Pointer", "CFuncPtr"})
