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

from . import callers, library_readers, process_hooks, spark_hooks, stand_ins
from .fingerprint import Fingerprint
from .origins import is_installed_file
from .stand_ins import Notice, stand_in, with_paths

FORMATS = ("csv", "parquet", "ipc", "ndjson", "json", "avro", "excel", "ipc_stream", "delta")
NATIVE_READERS = {
    "pandas": ["read_parquet", "read_feather", "read_orc", "read_hdf"],
    "polars": [f"{verb}_{name}" for verb in ("read", "scan") for name in FORMATS],
    "pyarrow": ["memory_map", "input_stream"],
    "pyarrow.parquet": ["read_table", "read_pandas", "ParquetFile.__init__", "ParquetDataset.__init__"],
    "pyarrow.dataset": ["dataset"],
    "pyarrow.csv": ["read_csv", "open_csv"],
    "pyarrow.json": ["read_json"],
    "pyarrow.feather": ["read_table", "read_feather"],
}
NATIVE_WRITERS = {
    "pandas": ["DataFrame.to_parquet", "DataFrame.to_feather"],
    "polars": [f"DataFrame.write_{name}" for name in FORMATS],
}
DATABASE_READERS = {
    "pandas": ["read_sql", "read_sql_query", "read_sql_table"],
    "polars": ["read_database", "read_database_uri"],
}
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
def installed(fingerprint: Fingerprint, notice: Notice) -> Iterator[list[str]]:
    """Gives the names of the functions that are held in values, and cannot be watched there."""
    global users, has_audit_hook
    with turn:
        # An audit hook cannot be removed. It does nothing while no process runs.
        if not has_audit_hook:
            sys.addaudithook(lambda event, details: audit(event, details, notice) if users else None)
            has_audit_hook = True
        for install in (stand_in_for_libraries, spark_hooks.install, process_hooks.install):
            install(fingerprint.packages, notice)
        unwatched = stand_ins.reach_into(+fingerprint.held)
        library_readers.install(fingerprint, notice)
        users += 1
    try:
        yield unwatched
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
    if event in ("open", "os.listdir", "os.scandir", "sqlite3.connect"):
        path = "." if details[0] is None else details[0]
        if not isinstance(path, str | bytes | os.PathLike) or callers.is_housekeeping():
            if event == "open" and not isinstance(path, int) and details[2] & os.O_CREAT:
                notice("writes", os.fsdecode(path))
            return
        path = os.fsdecode(path)
        if event == "sqlite3.connect":
            if (database := path.removeprefix("file:").partition("?")[0]) not in ("", ":memory:"):
                notice("database", database)
        elif event != "open":
            notice("path", "listing", path)
            if event == "os.scandir" and callers.users_own_call() == "":
                notice("entries", path)
        elif not S_ISDIR(mode_of(path)):
            flags = details[2]
            if not flags & (os.O_WRONLY | os.O_TRUNC | os.O_EXCL):
                notice("path", "file", path)
            if flags & (os.O_WRONLY | os.O_RDWR):
                notice("writes", path)
    elif event in ("os.mkdir", "tempfile.mkdtemp") and not mode_of(details[0]):
        notice("writes", os.fsdecode(details[0]))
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


def stand_in_for_libraries(packages: set[str], notice: Notice) -> None:
    def if_users_own(*event: str) -> None:
        if callers.users_own_call() is not None:
            notice(*event)

    def stat(path: str) -> None:
        if (function := callers.users_own_call()) is not None:
            notice("path", STAT_PURPOSES.get(function, "path"), path)

    for module, names in NATIVE_READERS.items():
        for name in names:
            stand_in(packages, module, name, with_paths(functools.partial(notice, "path", "file"), name.count(".")))
    for module, names in NATIVE_WRITERS.items():
        for name in names:
            stand_in(packages, module, name, with_paths(functools.partial(notice, "writes"), 1))
    for module, names in DATABASE_READERS.items():
        for name in names:
            stand_in(packages, module, name, lambda *_: notice("unseen", "reads a database"))
    stand_in((), "os", "_Environ.__getitem__", with_paths(functools.partial(if_users_own, "variable"), 1))
    # Every test of a path comes down to these. Python 3.10's pathlib keeps its own reference to `os.stat`.
    for module, name in (("os", "stat"), ("os", "lstat"), ("pathlib", "Path.stat")):
        stand_in((), module, name, with_paths(stat, 0))
    stand_in((), "os", "access", with_paths(functools.partial(if_users_own, "path", "path"), 0))
    stand_in((), "os", "readlink", with_paths(functools.partial(if_users_own, "path", "link"), 0))
    for name in ("sql", "SQLContext.execute", "DataFrame.sql", "LazyFrame.sql"):
        stand_in(packages, "polars", name, functools.partial(files_in_query, notice))
    for module in ("pandas", "polars"):
        for name in PRINTERS:
            stand_in(packages, module, name, lambda *_: notice("add", "display", "options"))
    stand_in((), "importlib", "import_module", functools.partial(import_by_name, notice))
    stand_in(packages, "numpy.random", "seed", lambda *_: notice("seeds", "numpy"))
    stand_in((), "random", "seed", lambda *_: notice("seeds", "random"))


def import_by_name(notice: Notice, arguments: tuple[Any, ...], options: dict[str, Any]) -> None:
    if callers.users_own_call() is not None:
        given = dict(zip(("name", "package"), arguments, strict=False)) | options
        with contextlib.suppress(ImportError, KeyError, AttributeError):
            notice("imports", importlib.util.resolve_name(given["name"], given.get("package")))


def files_in_query(notice: Notice, arguments: tuple[Any, ...], options: dict[str, Any]) -> None:
    for text in (value for value in (*arguments, *options.values()) if isinstance(value, str)):
        for path in re.findall(r"(?i)\bread_\w+\s*\(\s*'([^']+)'", text):
            notice("path", "file", path)


def files_among(texts: set[str]) -> list[str]:
    """There may be a million, so one listing answers for those with no folder."""
    here = {name.lower() for name in os.listdir()} if len(texts) > 100 else None
    return [text for text in texts if (here is None or "/" in text or text.lower() in here) and S_ISREG(mode_of(text))]
