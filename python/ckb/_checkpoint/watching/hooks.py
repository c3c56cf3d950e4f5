"""Notices reads as they happen: by Python's audit events, and by standing in for the functions
of libraries that read in native code or in the JVM. The stand-ins are there only while a process runs.
"""

import contextlib
import functools
import importlib.util
import os
import re
import sys
import threading
from collections.abc import Iterator
from stat import S_ISDIR, S_ISREG
from typing import Any

from ..libraries import DATABASE_READERS, NATIVE_READERS, NATIVE_WRITERS
from ..origins import is_installed_file
from ..spark import hooks as spark_hooks
from . import callers, process_hooks, stand_ins
from .stand_ins import Notice, paths_in, stand_in, with_paths

PRINTERS = [
    f"{kind}.{name}" for kind in ("DataFrame", "Series") for name in ("__repr__", "__str__", "to_string", "to_html")
]
# What a call of `stat` is for, by the function that makes it. Any other asks only what is there.
STAT_PURPOSES = {
    "getsize": "size",
    **dict.fromkeys(("", "stat", "lstat", "getmtime", "getctime", "getatime"), "metadata"),
}

turn = threading.Lock()
users = 0
has_audit_hook = False
# Its stand-in would report the audit's own calls.
unwatched_stat = os.stat


@contextlib.contextmanager
def installed(packages: set[str], notice: Notice) -> Iterator[None]:
    global users, has_audit_hook
    with turn:
        # An audit hook cannot be removed. It does nothing while no process runs.
        if not has_audit_hook:
            sys.addaudithook(lambda event, details: audit(event, details, notice) if users else None)
            has_audit_hook = True
        for install in (stand_in_for_libraries, spark_hooks.install, process_hooks.install):
            install(packages, notice)
        users += 1
    try:
        yield
    finally:
        with turn:
            users -= 1
            if users == 0:
                stand_ins.remove_all()


def mode_of(path: Any) -> int:
    try:
        return unwatched_stat(path).st_mode
    except (OSError, ValueError):
        return 0


def audit(event: str, details: tuple[Any, ...], notice: Notice) -> None:
    if event == "open":
        audit_open(details[0], details[2], notice)
    elif event in ("os.listdir", "os.scandir"):
        folder = "." if details[0] is None else details[0]
        if not isinstance(folder, int) and not callers.is_housekeeping():
            notice("read.path", "listing", os.fsdecode(folder))
            if event == "os.scandir" and callers.users_own_call() == "":
                notice("entries", os.fsdecode(folder))
    elif event == "sqlite3.connect":
        if (database := os.fsdecode(details[0]).removeprefix("file:").partition("?")[0]) not in ("", ":memory:"):
            notice("database", database)
    elif event in ("os.mkdir", "os.rename", "os.remove", "shutil.rmtree", "tempfile.mkdtemp"):
        audit_change(event, details, notice)
    elif event in ("os.putenv", "os.unsetenv"):
        if not callers.is_starting_up():
            notice("sets_variable", os.fsdecode(details[0]))
    elif event == "socket.connect" and not callers.is_own_traffic():
        notice("unseen", "opens a network connection")
    elif event == "pickle.find_class" and not callers.is_own_traffic():
        notice("imports", details[0])
    elif event == "exec" and getattr(details[0], "co_name", None) == "<module>":
        # A module that is run by its path, or one that it imports.
        if not is_installed_file(path := details[0].co_filename) and mode_of(path):
            notice("runs_file", path)
    else:
        process_hooks.audit(event, details, notice)


def audit_open(path: Any, flags: int, notice: Notice) -> None:
    if isinstance(path, int) or S_ISDIR(mode_of(path := os.fsdecode(path))):
        return
    if callers.is_housekeeping():
        if flags & os.O_CREAT:
            notice("read.writes", path)
    elif flags & (os.O_TRUNC | os.O_EXCL):
        notice("read.replaces", path)
    else:
        if not flags & os.O_WRONLY:
            notice("read.path", "file", path)
        elif flags & os.O_APPEND:
            notice("read.appends", path)
        if flags & (os.O_WRONLY | os.O_RDWR):
            notice("read.writes", path)


def audit_change(event: str, details: tuple[Any, ...], notice: Notice) -> None:
    # A path that is relative to an open folder is part of a larger change, which has its own event.
    if event == "os.remove" and details[1] != -1:
        return
    path = os.fsdecode(details[0])
    if event == "tempfile.mkdtemp" or callers.is_housekeeping():
        if not mode_of(path):
            notice("read.writes", path)
    elif event == "os.mkdir":
        notice("read.replaces", path, "path")
    elif event == "os.rename":
        notice("read.path", "file", path)
        notice("read.removes", path)
        notice("read.replaces", os.fsdecode(details[1]))
    else:
        notice("read.removes", path)


def stand_in_for_libraries(packages: set[str], notice: Notice) -> None:
    def if_users_own(*event: str) -> None:
        if callers.users_own_call() is not None:
            notice(*event)

    def stat(path: str) -> None:
        if (function := callers.users_own_call()) is not None:
            notice("read.path", STAT_PURPOSES.get(function, "path"), path)
        elif not callers.is_housekeeping():
            notice("looks_for", path)

    def variable(name: str) -> None:
        notice("library_variable" if callers.users_own_call() is None else "read.variable", name)

    for module, names in NATIVE_READERS.items():
        for name in names:
            stand_in(
                packages, module, name, with_paths(functools.partial(notice, "read.path", "file"), name.count("."))
            )
    for module, names in NATIVE_WRITERS.items():
        for name in names:
            stand_in(packages, module, name, with_paths(functools.partial(notice, "read.replaces"), 1))
    for module, names in DATABASE_READERS.items():
        for name in names:
            stand_in(packages, module, name, lambda *_: notice("unseen", "reads a database"))
    stand_in((), "os", "_Environ.__getitem__", with_paths(variable, 1))
    stand_in((), "os", "_Environ.__iter__", lambda *_: if_users_own("read.add", "env-names", "listed"))
    for module in ("pydantic_settings", "pydantic.v1", "pydantic.env_settings"):
        stand_in((), module, "BaseSettings.__init__", functools.partial(settings_fields, notice))
    # Every test of a path comes down to these.
    for name in ("stat", "lstat"):
        stand_in((), "os", name, with_paths(stat, 0))
    stand_in((), "os", "access", with_paths(functools.partial(if_users_own, "read.path", "path"), 0))
    stand_in((), "os", "readlink", with_paths(functools.partial(if_users_own, "read.path", "link"), 0))
    for name in ("sql", "SQLContext.execute", "DataFrame.sql", "LazyFrame.sql"):
        stand_in(packages, "polars", name, functools.partial(files_in_query, notice))
    for module in ("pandas", "polars"):
        for name in PRINTERS:
            stand_in(packages, module, name, lambda *_: notice("read.add", "display", "options"))
    stand_in((), "importlib", "import_module", functools.partial(import_by_name, notice))
    stand_in(packages, "numpy.random", "seed", lambda *_: notice("seeds", "numpy"))
    stand_in((), "random", "seed", lambda *_: notice("seeds", "random"))
    stand_in((), "torch", "manual_seed", lambda *_: notice("seeds", "torch"))


def settings_fields(notice: Notice, arguments: tuple[Any, ...], options: dict[str, Any]) -> None:
    """pydantic goes through the whole environment, and takes the variables that its class's fields name."""
    kind = type(arguments[0])
    prefix = options.get("_env_prefix") or getattr(kind, "model_config", {}).get("env_prefix", "")
    for name, field in (kind.model_fields if hasattr(kind, "model_config") else kind.__fields__).items():
        alias = getattr(field, "validation_alias", None)
        aliases = [getattr(one, "path", [one])[0] for one in getattr(alias, "choices", [alias])]
        older = getattr(getattr(field, "field_info", None), "extra", {}).get("env_names", ())
        for one in (prefix + name, *older, *(start + one for one in paths_in(aliases) for start in {"", prefix})):
            notice("settings_field", one)


def import_by_name(notice: Notice, arguments: tuple[Any, ...], options: dict[str, Any]) -> None:
    if callers.users_own_call() is not None:
        given = dict(zip(("name", "package"), arguments, strict=False)) | options
        with contextlib.suppress(ImportError, KeyError, AttributeError):
            notice("imports", importlib.util.resolve_name(given["name"], given.get("package")))


def files_in_query(notice: Notice, arguments: tuple[Any, ...], options: dict[str, Any]) -> None:
    for text in (value for value in (*arguments, *options.values()) if isinstance(value, str)):
        for path in re.findall(r"(?i)\bread_\w+\s*\(\s*'([^']+)'", text):
            notice("read.path", "file", path)


def files_among(texts: set[str]) -> list[str]:
    """There may be a million, so one listing answers for those with no folder."""
    here = {name.lower() for name in os.listdir()} if len(texts) > 100 else None
    return [text for text in texts if (here is None or "/" in text or text.lower() in here) and S_ISREG(mode_of(text))]
