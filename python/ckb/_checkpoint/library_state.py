"""What the user has set on libraries: options, values and patches that only the library itself looks at."""

import ast
import contextlib
import functools
import locale
import os
import re
import sys
import time
import tokenize
import types
from collections.abc import Iterator
from typing import Any, NamedTuple

from . import attached, calls
from .stand_ins import own_modules

SETTER = re.compile(r"set\w*|(use|enable|disable|register)(_\w+|[A-Z]\w*)?|configure|update")
# Their state is taken as it is, whatever set it, or is recorded when it is read.
KNOWN = {"pandas.options", "pandas.set_option", "polars.Config", "sklearn.set_config", "numpy.random"}
KNOWN_PACKAGES = {"os", "sys", "random", "logging", "warnings", "ckb"}
FOR_DISPLAY = re.compile(r"pandas (display|styler|plotting)\.|POLARS_(FMT_|TABLE_WIDTH)")
LOCALE_CATEGORIES = ("LC_COLLATE", "LC_MONETARY", "LC_NUMERIC", "LC_TIME")
# Stands for a setting whose value was a local variable.
UNKNOWN = object()


class Setting(NamedTuple):
    names: tuple[str, ...]
    call: ast.Call | None
    # The first lines of the functions that it stands in, and their local names.
    functions: frozenset[int]
    local_names: frozenset[str]


def is_for_display(option: str) -> bool:
    return bool(FOR_DISPLAY.match(option))


def options(packages: set[str]) -> Iterator[tuple[str, Any]]:
    """Only those that differ from their defaults, so that it is no matter whether a package is loaded yet."""
    if "pandas" in packages and (config := sys.modules.get("pandas._config.config")):
        for name, option in config._registered_options.items():
            value = functools.reduce(dict.__getitem__, name.split("."), config._global_config)
            if value != option.defval:
                yield f"pandas {name}", value
    if "sklearn" in packages and (config := sys.modules.get("sklearn._config")):
        chosen = config.get_config().items()
        yield from ((f"sklearn {name}", value) for name, value in chosen if value != config._global_config[name])
    for name, value in os.environ.items() if "polars" in packages else ():
        if name.startswith("POLARS_") and name not in ("POLARS_VERBOSE", "POLARS_MAX_THREADS"):
            yield name, value
    if decimal := sys.modules.get("decimal"):
        context = decimal.getcontext()
        if (context.prec, context.rounding) != (28, decimal.ROUND_HALF_EVEN):
            yield "decimal context", (context.prec, context.rounding)
    for name in LOCALE_CATEGORIES:
        if (value := locale.setlocale(getattr(locale, name))) not in ("C", "POSIX", "C.UTF-8"):
            yield name, value
    if time.timezone or time.altzone:
        yield "local time zone", (time.tzname, time.timezone, time.altzone)


def assignments(packages: set[str], reached: list[types.FunctionType]) -> Iterator[tuple[str, Any]]:
    """What the user's modules and cells set on the packages, as it is now.

    An object keeps no trace of who set an attribute, so the source says where to look.
    """
    for module in own_modules(len(sys.modules)):
        scope = vars(module)
        # What the process sets by itself is in its code.
        own = {function.__code__.co_firstlineno for function in reached if function.__globals__ is scope}
        for names, call, functions, local_names in (found for tree in sources(scope) for found in tree):
            root = scope.get(names[0])
            origin = root.__name__ if isinstance(root, types.ModuleType) else calls.owner_name(root)
            if not isinstance(root, types.ModuleType):
                origin += f".{getattr(root, '__name__', '')}"
            label = ".".join([origin, *names[1:]])
            is_known = any(f"{label}.".startswith(f"{known}.") for known in KNOWN)
            if is_known or own & functions or origin.partition(".")[0] not in packages - KNOWN_PACKAGES:
                continue
            if call is not None:
                used = sorted({node.id for node in ast.walk(call) if isinstance(node, ast.Name)} - {names[0]})
                yield label, UNKNOWN if local_names & {*used} else [ast.dump(call), [*map(scope.get, used)]]
                continue
            with contextlib.suppress(AttributeError):
                owner = functools.reduce(getattr, names[1:-1], root)
                value = getattr(owner, names[-1]) if names[1:] else root
                if not attached.holds_own_code(value) or is_known_to_library(owner, names[-1]):
                    yield label, value


def is_known_to_library(owner: Any, name: str) -> bool:
    """A method that the user has added counts only where their own code names it."""
    kinds = owner.__mro__ if isinstance(owner, type) else [owner]
    for kind in kinds:
        module = kind if isinstance(kind, types.ModuleType) else sys.modules.get(calls.owner_name(kind))
        members = [*vars(module).values()] if module else []
        codes = [one.__code__ for one in [*members, *getattr(kind, "__dict__", {}).values()] if is_library_code(one)]
        if any(name in code.co_names for code in codes):
            return True
    return name.startswith("_") or any(hasattr(base, name) for base in kinds[1:])


def is_library_code(value: Any) -> bool:
    return type(value) is types.FunctionType and not attached.holds_own_code(value, depth=0)


def sources(scope: dict[str, Any]) -> Iterator[list[Setting]]:
    # IPython keeps the cells that have run.
    cells = scope.get("_ih")
    yield from (settings_in(cell) for cell in (cells if isinstance(cells, list) else ()))
    if isinstance(path := scope.get("__file__"), str) and path.endswith(".py"):
        with contextlib.suppress(OSError, SyntaxError, ValueError):
            yield settings_in_file(path, os.stat(path).st_mtime_ns)


@functools.lru_cache(maxsize=4096)
def settings_in_file(path: str, _modified: int) -> list[Setting]:
    with tokenize.open(path) as file:
        return settings_in(file.read())


@functools.lru_cache(maxsize=4096)
def settings_in(source: str) -> list[Setting]:
    with contextlib.suppress(SyntaxError, ValueError, RecursionError):
        return [found for found in settings_below(ast.parse(source), frozenset(), frozenset()) if found.names[0]]
    return []


def settings_below(node: ast.AST, functions: frozenset[int], local_names: frozenset[str]) -> Iterator[Setting]:
    if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef):
        functions |= {min(one.lineno for one in (node, *node.decorator_list))}
        local_names |= {one.arg for one in ast.walk(node) if isinstance(one, ast.arg)}
        local_names |= {one.id for one in ast.walk(node) if isinstance(one, ast.Name) and type(one.ctx) is ast.Store}
    elif isinstance(node, ast.Attribute | ast.Subscript) and isinstance(node.ctx, ast.Store):
        yield Setting(dotted(node.value if isinstance(node, ast.Subscript) else node), None, functions, local_names)
    elif isinstance(node, ast.Expr) and isinstance(call := node.value, ast.Call):
        names = dotted(call.func)
        if names == ("setattr",) and len(call.args) == 3 and isinstance(call.args[1], ast.Constant):
            yield Setting((*dotted(call.args[0]), str(call.args[1].value)), None, functions, local_names)
        elif SETTER.fullmatch(names[-1]):
            yield Setting(names, call, functions, local_names)
    for child in ast.iter_child_nodes(node):
        yield from settings_below(child, functions, local_names)


def dotted(node: ast.expr) -> tuple[str, ...]:
    if isinstance(node, ast.Attribute):
        return *dotted(node.value), node.attr
    return (node.id if isinstance(node, ast.Name) else "",)
