"""Notices reads as they happen: by Python's audit events, and by standing in for the functions
of libraries that read in native code or in the JVM. The stand-ins are there only while a process runs.
"""

import contextlib
import functools
import importlib
import os
import pathlib
import sys
import threading
from collections.abc import Callable, Iterator

# Not by way of os.path, where stand-ins would report these calls too.
from os.path import exists, isdir
from types import FrameType
from typing import Any

from .origins import is_installed_file, is_own_module

Notice = Callable[..., None]
Before = Callable[[tuple[Any, ...], dict[str, Any]], None]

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
SPARK_FORMATS = ("load", "save", "parquet", "csv", "json", "text", "orc", "xml")
PATH_KEYWORDS = ("path", "paths", "source", "file", "input_file", "path_or_paths", "path_or_buf")
# Their connections are to Spark or to a notebook's front end, and bring no data.
OWN_TRAFFIC = ("py4j", "pyspark", "ipykernel", "debugpy", "multiprocessing", "joblib")

turn = threading.Lock()
users = 0
undo = contextlib.ExitStack()
replaced: set[tuple[str, str]] = set()
has_audit_hook = False


@contextlib.contextmanager
def installed(packages: set[str], notice: Notice) -> Iterator[None]:
    global users, has_audit_hook
    with turn:
        # An audit hook cannot be removed. It does nothing while no process runs.
        if not has_audit_hook:
            sys.addaudithook(lambda event, details: audit(event, details, notice) if users else None)
            has_audit_hook = True
        stand_in_for_libraries(packages, notice)
        users += 1
    try:
        yield
    finally:
        with turn:
            users -= 1
            if users == 0:
                undo.close()
                replaced.clear()


def callers(frame: FrameType | None) -> Iterator[str]:
    """The packages on the stack, up to the first code of the user's."""
    while frame and is_installed_file(frame.f_code.co_filename):
        # Making a folder starts with a look at whether it is there, which is no read.
        is_making = frame.f_code.co_name in ("makedirs", "mkdir")
        yield "mkdir" if is_making else str(frame.f_globals.get("__name__")).partition(".")[0]
        frame = frame.f_back


def is_users_own_call() -> bool:
    """Packages look at many files and variables for their own ends."""
    return all(
        name in ("ckb", "os", "pathlib", "genericpath", "posixpath", "collections")
        for name in callers(sys._getframe(1))
    )


def audit(event: str, details: tuple[Any, ...], notice: Notice) -> None:
    if event in ("open", "os.listdir", "os.scandir", "sqlite3.connect"):
        path = "." if details[0] is None else details[0]
        if not isinstance(path, str | bytes | os.PathLike) or {"importlib", "linecache", "tempfile", *OWN_TRAFFIC} & {
            *callers(sys._getframe(2))
        }:
            if event == "open" and not isinstance(path, int) and details[2] & os.O_CREAT:
                notice("writes", os.fsdecode(path))
            return
        path = os.fsdecode(path)
        if event == "sqlite3.connect":
            if (database := path.removeprefix("file:").partition("?")[0]) not in ("", ":memory:"):
                notice("database", database)
        elif event != "open":
            notice("path", "listing", path)
        elif not isdir(path):
            flags = details[2]
            if not flags & (os.O_WRONLY | os.O_TRUNC | os.O_EXCL):
                notice("path", "file", path)
            if flags & (os.O_WRONLY | os.O_RDWR):
                notice("writes", path)
    elif event in ("os.mkdir", "tempfile.mkdtemp") and not exists(details[0]):
        notice("writes", os.fsdecode(details[0]))
    elif event == "socket.connect" and not {*OWN_TRAFFIC} & {*callers(sys._getframe(2))}:
        notice("unseen", "opens a network connection")


def paths_in(value: Any) -> list[str]:
    values = value if isinstance(value, list | tuple) else [value]
    return [os.fsdecode(one) for one in values if isinstance(one, str | os.PathLike)]


def stand_in_for_libraries(packages: set[str], notice: Notice) -> None:
    def with_paths(report: Callable[[str], None], position: int, takes_several: bool = False) -> Before:
        def before(arguments: tuple[Any, ...], options: dict[str, Any]) -> None:
            given = [*arguments[position : None if takes_several else position + 1], *map(options.get, PATH_KEYWORDS)]
            for path in (path for value in given for path in paths_in(value)):
                report(path)

        return before

    def if_users_own(event: tuple[str, ...], position: int) -> Before:
        return with_paths(lambda name: notice(*event, name) if is_users_own_call() else None, position)

    for module, names in NATIVE_READERS.items():
        for name in names:
            stand_in(packages, module, name, with_paths(functools.partial(notice, "path", "file"), name.count(".")))
    for module, names in NATIVE_WRITERS.items():
        for name in names:
            stand_in(packages, module, name, with_paths(functools.partial(notice, "writes"), 1))
    for module, names in DATABASE_READERS.items():
        for name in names:
            stand_in(packages, module, name, lambda *_: notice("unseen", "reads a database"))
    stand_in(packages, "os", "_Environ.__getitem__", if_users_own(("variable",), 1))
    tests = [("os.path", name) for name in ("exists", "isfile", "isdir")]
    for module, name in tests + [(pathlib.__name__, f"Path.{name}") for name in ("exists", "is_file", "is_dir")]:
        stand_in(
            packages,
            module,
            name,
            if_users_own(("path", "path"), 0),
        )

    spark_read = functools.partial(notice, "path", "data")
    for flavour in ("pyspark.sql", "pyspark.sql.connect"):
        io, session = f"{flavour}.readwriter", f"{flavour}.session"
        for name in SPARK_FORMATS:
            stand_in((), io, f"DataFrameReader.{name}", with_paths(spark_read, 1, takes_several=name == "parquet"))
            stand_in((), io, f"DataFrameWriter.{name}", with_paths(functools.partial(notice, "writes"), 1))
        for name in ("option", "options"):
            stand_in((), io, f"DataFrameReader.{name}", functools.partial(reader_option, notice))
        stand_in((), io, "DataFrameReader.format", functools.partial(reader_format, notice))
        stand_in((), io, "DataFrameReader.jdbc", lambda *_: notice("unseen", "reads a JDBC table"))
        for owner, name in ((io, "DataFrameReader.table"), (session, "SparkSession.table")):
            stand_in((), owner, name, lambda arguments, options: notice("table", *arguments[1:], *options.values()))
        stand_in((), session, "SparkSession.sql", functools.partial(query, notice))
    for module in ("pyspark.sql.dataframe", "pyspark.sql.classic.dataframe", "pyspark.sql.connect.dataframe"):
        for name in (
            "createTempView",
            "createOrReplaceTempView",
            "createGlobalTempView",
            "createOrReplaceGlobalTempView",
        ):
            stand_in(
                (),
                module,
                f"DataFrame.{name}",
                lambda arguments, options: notice("defines_view", *arguments[1:], *options.values()),
            )
    for name in ("textFile", "wholeTextFiles", "binaryFiles", "pickleFile", "sequenceFile"):
        stand_in((), "pyspark", f"SparkContext.{name}", with_paths(spark_read, 1))


def reader_option(notice: Notice, arguments: tuple[Any, ...], options: dict[str, Any]) -> None:
    path = arguments[2] if len(arguments) == 3 and str(arguments[1]).lower() == "path" else options.get("path")
    for one in paths_in(path):
        notice("path", "data", one)
    if "url" in (*arguments[1:2], *options):
        notice("unseen", "reads a JDBC table")


def reader_format(notice: Notice, arguments: tuple[Any, ...], options: dict[str, Any]) -> None:
    source = str(next(iter([*arguments[1:], *options.values()]), "")).lower()
    if source not in (*SPARK_FORMATS, "avro", "binaryfile", "image", "libsvm"):
        notice("unseen", "reads a JDBC table" if source == "jdbc" else f"reads a source of the format `{source}`")


def query(notice: Notice, arguments: tuple[Any, ...], options: dict[str, Any]) -> None:
    # A table may be named by a parameter, with IDENTIFIER(:name) or {name}.
    values = [*arguments[1:], *options.values()]
    values += [
        item
        for value in values
        if isinstance(value, dict | list)
        for item in (value.values() if isinstance(value, dict) else value)
    ]
    notice("sql", arguments[0], " ".join(value for value in values if isinstance(value, str)))


def stand_in(packages: Any, module_name: str, name: str, before: Before) -> None:
    """Has `before` see the arguments of each call, by whichever name the user's code knows the function."""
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
    replaced.add((module_name, name))

    @functools.wraps(original)
    def watched(*arguments: Any, **options: Any) -> Any:
        before(arguments, options)
        return original(*arguments, **options)

    watched.__ckb_original__ = original  # type: ignore[attr-defined]
    places = [(owner, last)]
    for module in own_modules(len(sys.modules)) if not classes else ():
        places += [(module, alias) for alias, value in list(vars(module).items()) if value is original]
    for place, alias in places:
        setattr(place, alias, watched)
        undo.callback(setattr, place, alias, original)


@functools.lru_cache(maxsize=1)
def own_modules(_module_count: int) -> list[Any]:
    return [module for module in list(sys.modules.values()) if isinstance(module, type(sys)) and is_own_module(module)]
