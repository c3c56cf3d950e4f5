"""Watches the readers of libraries that ckb does not know by name, since they may read in native code."""

import contextlib
import importlib
import os
import sys
import types
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from . import calls
from .origins import is_own_module
from .stand_ins import Notice, original_of, paths_in, stand_in

if TYPE_CHECKING:
    from .fingerprint import Fingerprint

# They read through Python's own files, or have hooks of their own.
WATCHED = {*sys.stdlib_module_names, "ckb", "numpy", "pandas", "pyspark", "py4j", "sklearn", "joblib"}
HEAP_TYPE, IMMUTABLE_TYPE = 1 << 9, 1 << 8


def install(fingerprint: "Fingerprint", notice: Notice) -> None:
    def before(arguments: tuple[Any, ...], options: dict[str, Any]) -> None:
        for value in (*arguments, *options.values()):
            for path in paths_in(value[:1000] if isinstance(value, list | tuple) else value):
                if len(path) < 4096 and "\0" not in path and os.path.exists(path) and path.strip("./"):
                    notice("passes", path)

    for module, name, value in named_members(fingerprint):
        if not isinstance(value, type):
            if callable(value) and calls.READER.fullmatch(name):
                stand_in((), module, name, before)
            continue
        methods = [one for one in fingerprint.names if calls.READER.fullmatch(one) and hasattr(value, one)]
        if value.__flags__ & (HEAP_TYPE | IMMUTABLE_TYPE) == HEAP_TYPE:
            is_table = module.partition(".")[0] in ("polars", "pyarrow") and not calls.READER.fullmatch(name)
            for method in [*methods, *(["__init__"] if has_python_constructor(value) and not is_table else [])]:
                stand_in((), module, f"{name}.{method}", before)


def native_classes(fingerprint: "Fingerprint") -> Iterator[str]:
    """Those that read a computed path. Nothing can stand in for a class."""
    for _, name, value in named_members(fingerprint):
        is_native = isinstance(value, type) and calls.READER.fullmatch(name) and not has_python_constructor(value)
        if is_native and is_given_computed_path(fingerprint, name, value):
            yield name


def has_python_constructor(kind: Any) -> bool:
    return isinstance(kind.__init__, types.FunctionType)


def named_members(fingerprint: "Fingerprint") -> Iterator[tuple[str, str, Any]]:
    packages = fingerprint.packages - WATCHED
    # What is imported only once the process runs would have no stand-ins.
    for name in sorted(fingerprint.modules):
        if name.partition(".")[0] in packages:
            with contextlib.suppress(Exception):
                importlib.import_module(name)
    for module_name, module in list(sys.modules.items()):
        if module_name.partition(".")[0] in packages and isinstance(module, types.ModuleType):
            for name, value in list(vars(module).items()) if not is_own_module(module) else ():
                is_used = name in fingerprint.names or id(original_of(value)) in fingerprint.held
                if is_used and calls.owner_name(value).partition(".")[0] not in WATCHED:
                    yield module_name, name, value


def is_given_computed_path(fingerprint: "Fingerprint", name: str, kind: type) -> bool:
    return any(
        use.arguments
        and (use.names[-1] == name or any(value is kind for value in calls.values_along(use.names, function)))
        and not calls.has_plain_path(use, function)
        for function in fingerprint.functions
        for use in calls.uses(function.__code__)
    )
