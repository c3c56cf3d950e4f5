"""Puts watchers in front of libraries' functions, and takes them away again."""

import contextlib
import functools
import importlib
import inspect
import os
import sys
from collections.abc import Callable, Container
from types import CodeType, FrameType, FunctionType
from typing import Any

from ..origins import own_modules, package_of

Notice = Callable[..., None]
Before = Callable[[tuple[Any, ...], dict[str, Any]], None]

PATH_KEYWORDS = ("path", "paths", "source", "file", "input_file", "path_or_paths", "path_or_buf", "where")
# Their classes keep references of their own to functions of `os`, in some versions of Python.
COPYING_MODULES = ("glob", "pathlib", "pathlib._local", "pathlib._abc", "pathlib._os")

undo = contextlib.ExitStack()
# The function that each stand-in is in front of, by its module and name.
replaced: dict[tuple[str, str], Any] = {}
# The watcher of each of those functions that is written in Python, by its code.
watchers: dict[CodeType, Before] = {}


def remove_all() -> None:
    undo.close()
    replaced.clear()
    watchers.clear()
    aliases.cache_clear()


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


def code_of(function: Any) -> CodeType | None:
    """Below any decorators, whose own code serves other functions too."""
    return getattr(inspect.unwrap(function), "__code__", None)


def report_call(frame: FrameType) -> None:
    """Tells a function's watcher of a call that has just begun, and that may have gone past its stand-in."""
    names, rest, keywords, values = inspect.getargvalues(frame)
    count = frame.f_code.co_argcount
    arguments = (*(values[name] for name in names[:count]), *(values[rest] if rest else ()))
    options = {**{name: values[name] for name in names[count:]}, **(values[keywords] if keywords else {})}
    if before := watchers.get(frame.f_code):
        before(arguments, options)


def watching(original: Any, before: Before) -> Any:
    def watched(*arguments: Any, **options: Any) -> Any:
        before(arguments, options)
        return original(*arguments, **options)

    return watched


def stand_in(packages: Container[str], module_name: str, name: str, before: Before) -> None:
    """Has `before` see the arguments of each call, by whichever global the user's code knows the function."""
    if package_of(module_name) in packages:
        with contextlib.suppress(ImportError):
            importlib.import_module(module_name)
    *classes, last = name.split(".")
    owner: Any = functools.reduce(
        lambda found, inner: getattr(found, inner, None), classes, sys.modules.get(module_name)
    )
    original = getattr(owner, last, None)
    if owner is None or original is None or (module_name, name) in replaced:
        return
    replaced[module_name, name] = original
    if code := code_of(original):
        watchers[code] = before
    watched: Any
    declared = inspect.getattr_static(owner, last, original)
    if isinstance(declared, classmethod | staticmethod):
        watched = type(declared)(functools.wraps(original)(watching(declared.__func__, before)))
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
    for place, alias in [(owner, last), *(aliases().get(id(original), ()) if not classes else ())]:
        before_it = vars(place).get(alias)
        setattr(place, alias, staticmethod(watched) if isinstance(place, type) and not classes else watched)
        undo.callback(delattr, place, alias) if before_it is None else undo.callback(setattr, place, alias, before_it)


@functools.cache
def aliases() -> dict[int, list[tuple[Any, str]]]:
    """By a function's id, its other names: the user's globals, and the standard library's copies."""
    modules = [sys.modules[name] for name in COPYING_MODULES if name in sys.modules]
    classes = {value for module in modules for value in vars(module).values() if isinstance(value, type)}
    found: dict[int, list[tuple[Any, str]]] = {}
    for place in (*own_modules(), *(kind for kind in classes if kind.__module__ in COPYING_MODULES)):
        for name, value in list(vars(place).items()):
            found.setdefault(id(value.__func__ if type(value) is staticmethod else value), []).append((place, name))
    return found
