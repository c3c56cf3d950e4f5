"""Annotations and type aliases, which dataclasses, pydantic and pandas UDFs act on."""

import importlib
import re
import sys
from types import FunctionType
from typing import Any

from ..._worker.tables import identity

# Code that names one of these looks at the annotations of functions.
READERS = {"__annotations__", "get_type_hints", "get_annotations", "signature"}


def of(owner: type | FunctionType) -> dict[str, Any]:
    if sys.version_info >= (3, 14):
        # They are evaluated only now, and may name what does not exist.
        library = importlib.import_module("annotationlib")
        return dict(library.get_annotations(owner, format=library.Format.FORWARDREF))
    return dict(vars(owner).get("__annotations__", {}) if isinstance(owner, type) else owner.__annotations__)


def text_of(function: FunctionType) -> bytes:
    """Not the classes themselves, or `cfg: Config` would put all of `Config` in the key."""
    return re.sub(r" at 0x\w+", "", repr(of(function))).encode(errors="replace")


def names_in(hints: dict[str, Any]) -> set[str]:
    """Those in annotations that are kept as text."""
    texts = [getattr(hint, "__forward_arg__", hint) for hint in hints.values()]
    return {word for text in texts if isinstance(text, str) for word in re.findall(r"\w+", text)}


def describe(value: Any) -> list[object] | None:
    """Values that together stand for one of typing's objects, which pickle would know only by its name."""
    match identity(type(value)):
        case ("typing" | "typing_extensions", "TypeAliasType"):
            try:
                return [value.__name__, value.__value__, value.__type_params__]
            except NameError:
                return [value.__name__]
        case ("typing" | "typing_extensions", "TypeVar"):
            return [value.__name__, value.__bound__, value.__constraints__]
        case ("typing", "NewType"):
            return [value.__name__, value.__supertype__]
        case ("typing" | "annotationlib", "ForwardRef"):
            return [value.__forward_arg__]
        case ("pydantic", "Decorator"):
            # Its reference to its class holds an address.
            return [value.cls_var_name, value.func, value.info]
    return None
