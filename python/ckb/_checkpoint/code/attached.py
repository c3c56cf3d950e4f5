"""Finds the user's code on libraries' classes and modules: patched methods, accessors and namespaces."""

import contextlib
import functools
import sys
import types
from collections.abc import Iterator
from typing import Any

from ..origins import is_own_module, is_own_name

Namespace = tuple[str, Any]


def namespaces() -> list[Namespace]:
    """Of every installed class and module, since nothing tells which of them an attribute is looked up on."""
    found: list[Namespace] = [
        (name, vars(module))
        for name, module in list(sys.modules.items())
        if type(module) is types.ModuleType and not is_own_module(module)
    ]
    is_own = functools.cache(is_own_name)
    waiting: list[type] = [object]
    seen = set()
    while waiting:
        children: list[type] = type.__subclasses__(waiting.pop())
        for kind in children:
            if id(kind) not in seen:
                seen.add(id(kind))
                waiting.append(kind)
                members = vars(kind)
                if type(module_name := members.get("__module__")) is str and not is_own(module_name):
                    found.append((f"{module_name}.{kind.__qualname__}", members))
    return found


def members_named(names: set[str], places: list[Namespace]) -> Iterator[tuple[str, Any]]:
    for owner, members in places:
        for name in members.keys() & names:
            if holds_own_code(member := members.get(name)):
                yield f"{owner}.{name}", member


def holds_own_code(value: Any, depth: int = 2) -> bool:
    kind = type(value)
    if kind is types.ModuleType:
        return False
    if issubclass(kind, type):
        return is_in_own_module(vars(value).get("__module__"))
    if is_in_own_module(value.__globals__.get("__name__") if kind is types.FunctionType else kind.__module__):
        return True
    return depth > 0 and any(holds_own_code(inner, depth - 1) for inner in wrapped_by(value))


def is_in_own_module(name: object) -> bool:
    module = sys.modules.get(name) if type(name) is str else None
    return isinstance(module, types.ModuleType) and is_own_module(module)


def wrapped_by(value: Any) -> list[Any]:
    kind = type(value)
    if issubclass(kind, property):
        return [value.fget]
    if issubclass(kind, staticmethod | classmethod | types.MethodType):
        return [value.__func__]
    if issubclass(kind, functools.partial):
        return [value.func]
    # Only a descriptor acts as a method. Any other object of a library merely refers to the user's.
    if hasattr(kind, "__get__"):
        with contextlib.suppress(AttributeError, TypeError):
            return list(object.__getattribute__(value, "__dict__").values())
    return []
