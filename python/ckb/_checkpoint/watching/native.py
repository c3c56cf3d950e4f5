"""Watches libraries that may open files in native code, where Python sees nothing.

Whatever such a library is given that is the path of something counts as read. Its Python functions are seen by a
profile hook, which leaves them as they are, and its native functions get stand-ins. A native class can have neither.

The hook also sees the calls that go past a stand-in, because the function was kept in a value before that was put up,
as in `sql = spark.sql`.
"""

import contextlib
import functools
import importlib.metadata
import os
import sys
import threading
from collections.abc import Iterable, Iterator
from types import FrameType, FunctionType, ModuleType
from typing import Any

from ..code.references import Reference, reference_to
from ..findings import Findings
from ..libraries import DATABASE_PACKAGES, KNOWN_PACKAGES, NATIVE_MODULES
from ..origins import is_below, is_own_name, package_of
from . import stand_ins
from .stand_ins import Notice, paths_in

# A list of more is data.
MOST_PATHS = 1000


def may_read_natively(reference: Reference) -> bool:
    is_unknown = package_of(reference.module) not in {*KNOWN_PACKAGES, *DATABASE_PACKAGES}
    return is_unknown or is_below(f"{reference.module}.{reference.name}", NATIVE_MODULES)


@functools.cache
def has_native_code(distribution: str) -> bool:
    files = importlib.metadata.distribution(distribution).files or ()
    if {file.parts[0] for file in files} & KNOWN_PACKAGES - {"__pycache__"}:
        return False
    return any(file.suffix in (".so", ".dylib") or ".so." in file.name for file in files)


def report_paths(values: Iterable[Any], notice: Notice) -> None:
    for value in values:
        for path in paths_in(value[:MOST_PATHS] if type(value) in (list, tuple) else value):
            if len(path) < 4096 and "\0" not in path and path.strip("./") and os.access(path, os.F_OK):
                notice("read.possibly", "file", path)


@contextlib.contextmanager
def watched(
    findings: Findings, references: list[Reference], distributions: list[str], notice: Notice
) -> Iterator[None]:
    """`distributions` are those of the step's packages, and all that they require."""
    has_stand_in = {id(stand_ins.original_of(one)) for one in stand_ins.replaced.values()}
    held = [found for found in map(reference_to, findings.held) if found]
    kept = {stand_ins.code_of(found.value) for found in held} & stand_ins.watchers.keys()
    held = [found for found in held if may_read_natively(found) or id(found.value) in has_stand_in]
    named = [one for one in references if may_read_natively(one)]
    named = [one for one in named if id(stand_ins.original_of(one.value)) not in has_stand_in]
    for found in held:
        if not isinstance(found.value, FunctionType):
            findings.unseen(f"keeps the native function `{found.name}` in a value, where its calls cannot be watched")
    for found in named:
        if isinstance(found.value, type):
            if not isinstance(found.value.__init__, FunctionType) and found.use:  # type: ignore[misc]
                findings.unseen(f"calls the native class `{found.name}`, which may read files")
        elif callable(found.value) and not isinstance(found.value, FunctionType | ModuleType):
            stand_ins.stand_in(
                (), found.module, found.name, lambda given, options: report_paths([*given, *options.values()], notice)
            )
    packages = {package_of(found.module) for found in (*held, *named) if package_of(found.module) in KNOWN_PACKAGES}
    unknown = {name for name in findings.packages - KNOWN_PACKAGES - DATABASE_PACKAGES if not is_own_name(name)}
    with contextlib.ExitStack() as stack:
        if kept or packages or (unknown and any(map(has_native_code, distributions))):
            if sys.getprofile() is None:
                stack.enter_context(profiled(notice))
            elif getattr(sys.getprofile(), "__module__", None) != __name__:
                findings.unseen("runs under a profiler, where a library's reads cannot be watched")
        yield


@contextlib.contextmanager
def profiled(notice: Notice) -> Iterator[None]:
    @functools.cache
    def is_watched(module: object) -> bool:
        if not isinstance(module, str) or is_own_name(module):
            return False
        return package_of(module) not in KNOWN_PACKAGES or is_below(module, (*NATIVE_MODULES, "pandas.io", "pyarrow"))

    is_on = True

    def profile(frame: FrameType, event: str, _: Any) -> None:
        if event != "call":
            return
        if not is_on:
            sys.setprofile(None)
        elif frame.f_code in stand_ins.watchers:
            stand_ins.report_call(frame)
        elif is_watched(frame.f_globals.get("__name__")) and not (
            frame.f_back and is_watched(frame.f_back.f_globals.get("__name__"))
        ):
            given = list(frame.f_locals.values())
            report_paths([*given, *(list(one.values()) for one in given if type(one) is dict)], notice)

    sys.setprofile(profile)
    threading.setprofile(profile)
    try:
        yield
    finally:
        is_on = False
        sys.setprofile(None)
        threading.setprofile(None)
