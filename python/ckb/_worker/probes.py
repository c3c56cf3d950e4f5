"""Which paths a package looks at while the warm parent imports it, as matplotlib does for `./matplotlibrc`.

The parent is not watched, and does not work in the project. So each stage that uses the package looks there again.
"""

import builtins
import contextlib
import io
import os
import sys
from collections.abc import Iterator
from typing import Any

FUNCTIONS = [(os, "stat"), (os, "lstat"), (os, "access"), (builtins, "open"), (io, "open")]
recordings: list[set[str]] = []


class Recorder:
    """It passes for the function, since a package may keep it, or look it up in `os.supports_fd`."""

    def __init__(self, function: Any) -> None:
        self.__wrapped__ = function

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        if recordings and arguments and isinstance(arguments[0], str | os.PathLike):
            recordings[-1].add(os.fsdecode(arguments[0]))
        return self.__wrapped__(*arguments, **options)

    def __getattr__(self, name: str) -> Any:
        return getattr(object.__getattribute__(self, "__wrapped__"), name)

    def __eq__(self, other: object) -> bool:
        return other is self or other is self.__wrapped__

    def __hash__(self) -> int:
        return hash(self.__wrapped__)


@contextlib.contextmanager
def recorded(project: str, cache: str, found: set[str]) -> Iterator[None]:
    """Adds to `found` the paths that mean something in the project, relative to it."""
    originals = [(owner, name, getattr(owner, name)) for owner, name in FUNCTIONS]
    recorders = {function: Recorder(function) for _, _, function in originals}
    for owner, name, function in originals:
        setattr(owner, name, recorders[function])
    recordings.append(set())
    try:
        yield
    finally:
        paths = recordings.pop()
        for owner, name, function in originals:
            setattr(owner, name, function)
    here = os.getcwd()
    apart = tuple(os.path.join(folder, "") for folder in (cache, sys.prefix, sys.base_prefix) if folder != project)
    for path in map(os.path.abspath, paths):
        if path.startswith(here + os.sep):
            found.add(os.path.relpath(path, here))
        elif path.startswith(project + os.sep) and not path.startswith(apart) and "-info" + os.sep not in path:
            found.add(os.path.relpath(path, project))
    found -= {path for path in found if path.startswith("_ckb_worker") or "site-packages" in path}
