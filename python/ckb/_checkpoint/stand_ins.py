"""Puts watchers in front of libraries' functions, and takes them away again."""

import contextlib
import functools
import importlib
import inspect
import os
import sys
from collections.abc import Callable, Container
from types import CodeType, FunctionType
from typing import Any

from .origins import is_own_module

Notice = Callable[..., None]
Before = Callable[[tuple[Any, ...], dict[str, Any]], None]

PATH_KEYWORDS = ("path", "paths", "source", "file", "input_file", "path_or_paths", "path_or_buf")

undo = contextlib.ExitStack()
replaced: dict[tuple[str, str], tuple[Any, Before]] = {}


def remove_all() -> None:
    undo.close()
    replaced.clear()


def paths_in(value: Any) -> list[str]:
    values = value if isinstance(value, list | tuple) else [value]
    return [os.fsdecode(one) for one in values if isinstance(one, str | os.PathLike)]


def with_paths(report: Callable[[str], None], position: int, takes_several: bool = False) -> Before:
    def before(arguments: tuple[Any, ...], options: dict[str, Any]) -> None:
        given = [*arguments[position : None if takes_several else position + 1], *map(options.get, PATH_KEYWORDS)]
        for path in (path for value in given for path in paths_in(value)):
            report(path)

    return before


def original_of(value: Any) -> Any:
    return vars(value).get("__ckb_original__", value) if type(value) is FunctionType else value


def watching(original: Any, before: Before) -> Any:
    def watched(*arguments: Any, **options: Any) -> Any:
        before(arguments, options)
        return original(*arguments, **options)

    return watched


def stand_in(packages: Container[str], module_name: str, name: str, before: Before) -> None:
    """Has `before` see the arguments of each call, by whichever global the user's code knows the function."""
    if module_name.partition(".")[0] in packages:
        with contextlib.suppress(ImportError):
            importlib.import_module(module_name)
    *classes, last = name.split(".")
    owner: Any = functools.reduce(
        lambda found, inner: getattr(found, inner, None), classes, sys.modules.get(module_name)
    )
    original = getattr(owner, last, None)
    if owner is None or original is None or (module_name, name) in replaced:
        return
    replaced[module_name, name] = original, before
    watched: Any
    declared = inspect.getattr_static(owner, last, original)
    if isinstance(declared, classmethod | staticmethod):
        watched = type(declared)(functools.wraps(original)(watching(declared.__func__, before)))
        original = declared
    elif isinstance(original, property):
        watched = property(watching(original.fget, before), original.fset)
    else:
        watched = functools.wraps(original)(watching(original, before))
        watched.__ckb_original__ = original_of(original)
    # shutil asks these sets what a function of `os` can do.
    for able in (os.supports_fd, os.supports_dir_fd, os.supports_follow_symlinks) if owner is os else ():
        if original in able:
            able.add(watched)
            undo.callback(able.discard, watched)
    places = [(owner, last)]
    for module in own_modules(len(sys.modules)) if not classes else ():
        places += [(module, alias) for alias, value in list(vars(module).items()) if value is original]
    for place, alias in places:
        is_inherited = alias not in vars(place)
        setattr(place, alias, watched)
        undo.callback(delattr, place, alias) if is_inherited else undo.callback(setattr, place, alias, original)


def reach_into(held: Container[int]) -> list[str]:
    """Watches the functions with these ids, which a dict, a partial or a bound method calls by no name.

    Returns the names of those that are native code, and so cannot be.
    """
    native = []
    for (module_name, name), (original, before) in replaced.items():
        if id(original) not in held:
            continue
        if not isinstance(original, FunctionType):
            native.append(f"{module_name}.{name}")
        elif original.__code__.co_filename != __file__:
            redirect(original, before)
    return native


def redirect(function: FunctionType, before: Before) -> None:
    code, defaults = function.__code__, function.__kwdefaults__
    copy = FunctionType(code, function.__globals__, function.__name__, function.__defaults__, function.__closure__)
    copy.__kwdefaults__ = defaults
    undo.callback(setattr, function, "__kwdefaults__", defaults)
    undo.callback(setattr, function, "__code__", code)
    function.__kwdefaults__ = {**(defaults or {}), "_ckb_target": watching(copy, before)}
    function.__code__ = forwarding_code(len(code.co_freevars))


@functools.cache
def forwarding_code(cell_count: int) -> CodeType:
    """A function takes only code that closes over as many variables as its own does."""
    cells = "".join(f"cell{index}, " for index in range(cell_count))
    call = f"_ckb_target(*arguments, **options) if _ckb_target else ({cells})"
    source = f"lambda {cells}: lambda *arguments, _ckb_target, **options: {call}"
    code: CodeType = eval(compile(source, __file__, "eval"))(*range(cell_count)).__code__
    return code


@functools.lru_cache(maxsize=1)
def own_modules(_module_count: int) -> list[Any]:
    return [module for module in list(sys.modules.values()) if isinstance(module, type(sys)) and is_own_module(module)]
