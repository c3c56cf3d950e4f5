"""The stand-ins for PySpark, whose reads happen in the JVM."""

import contextlib
import functools
import importlib
import sys
from typing import Any

from ..watching import callers
from ..watching.stand_ins import Before, Notice, paths_in, stand_in, with_paths
from .reads import CATALOG_QUESTION

PATH_METHODS = ("load", "save", "parquet", "csv", "json", "text", "orc", "xml")
VIEW_METHODS = ("createTempView", "createOrReplaceTempView", "createGlobalTempView", "createOrReplaceGlobalTempView")
DROP_METHODS = ("dropTempView", "dropGlobalTempView")
TABLE_WRITERS = (
    *(f"DataFrameWriter.{name}" for name in ("saveAsTable", "insertInto", "jdbc")),
    *(f"DataFrameWriterV2.{name}" for name in ("create", "replace", "createOrReplace", "append", "overwrite")),
    "DataFrameWriterV2.overwritePartitions",
)


def install(packages: set[str], notice: Notice) -> None:
    # What is imported only once the process runs would have no stand-ins.
    with contextlib.suppress(ImportError):
        if "pyspark" in packages:
            importlib.import_module("pyspark.sql")
        if "pyspark.sql.connect.session" in sys.modules:
            importlib.import_module("pyspark.sql.connect.catalog")

    def with_name(event: str, unless_sparks_own: bool = False) -> Before:
        def before(arguments: tuple[Any, ...], options: dict[str, Any]) -> None:
            if not (unless_sparks_own and callers.is_own_traffic()):
                names = [*arguments[1:], *(options[key] for key in ("key", "name", "tableName") if key in options)]
                notice(f"spark.{event}", names[0] if names else "*")

        return before

    spark_read = functools.partial(notice, "read.path", "data")
    for flavour in ("pyspark.sql", "pyspark.sql.connect"):
        io, session, catalog = f"{flavour}.readwriter", f"{flavour}.session", f"{flavour}.catalog"
        for name in PATH_METHODS:
            stand_in((), io, f"DataFrameReader.{name}", with_paths(spark_read, 1, takes_several=name == "parquet"))
            stand_in((), io, f"DataFrameWriter.{name}", with_paths(functools.partial(notice, "read.replaces"), 1))
        # The methods above pass their `mode` to this one.
        stand_in((), io, "DataFrameWriter.mode", functools.partial(save_mode, notice))
        for name in TABLE_WRITERS:
            stand_in((), io, name, lambda *_: notice("spark.changes", "a table"))
        stand_in((), f"{flavour}.udf", "UDFRegistration.register", with_name("defines_function"))
        for name in DROP_METHODS:
            stand_in((), catalog, f"Catalog.{name}", with_name("drops_view"))
        stand_in((), catalog, "Catalog.setCurrentDatabase", lambda *_: notice("spark.changes", "the current database"))
        for name in ("option", "options"):
            stand_in((), io, f"DataFrameReader.{name}", functools.partial(reader_option, notice))
        stand_in((), io, "DataFrameReader.format", functools.partial(reader_format, notice))
        stand_in((), io, "DataFrameReader.jdbc", lambda *_: notice("unseen", "reads a JDBC table"))
        for owner, name in ((io, "DataFrameReader.table"), (session, "SparkSession.table")):
            stand_in((), owner, name, with_name("table"))
        stand_in((), session, "SparkSession.sql", functools.partial(query, notice))
        for name in filter(CATALOG_QUESTION.fullmatch, dir(getattr(sys.modules.get(catalog), "Catalog", None))):
            stand_in((), catalog, f"Catalog.{name}", functools.partial(catalog_question, notice, name))
        for name in ("createTable", "createExternalTable"):
            stand_in((), catalog, f"Catalog.{name}", with_paths(spark_read, 2))
    for module in ("pyspark.sql.dataframe", "pyspark.sql.classic.dataframe", "pyspark.sql.connect.dataframe"):
        for name in VIEW_METHODS:
            stand_in((), module, f"DataFrame.{name}", with_name("defines_view"))
    for name in ("textFile", "wholeTextFiles", "binaryFiles", "binaryRecords", "pickleFile", "sequenceFile", "addFile"):
        stand_in((), "pyspark", f"SparkContext.{name}", with_paths(spark_read, 1))

    for module, kind in (("pyspark.sql.conf", "RuntimeConfig"), ("pyspark.sql.connect.conf", "RuntimeConf")):
        for name in ("get", "getAll"):
            stand_in((), module, f"{kind}.{name}", with_name("setting", unless_sparks_own=True))
        for name in ("set", "unset"):
            stand_in((), module, f"{kind}.{name}", with_name("defines_setting", unless_sparks_own=True))
    for name in ("get", "contains", "getAll"):
        stand_in((), "pyspark", f"SparkConf.{name}", with_name("context_setting", unless_sparks_own=True))

    # A model of either MLlib is read and written by a method of one of these names in the JVM.
    stand_in((), "py4j.java_gateway", "JavaMember.__call__", functools.partial(jvm_call, notice))
    for name in ("DefaultParamsReader.loadMetadata", "RemoteMLReader.load"):
        stand_in(
            (),
            "pyspark.ml.util" if "Default" in name else "pyspark.ml.connect.readwrite",
            name,
            with_paths(spark_read, 0, takes_several=True),
        )
    stand_in((), "pyspark.ml.util", "MLWriter.save", with_paths(functools.partial(notice, "read.replaces"), 1))

    # Many methods take SQL or a function's name, and all of them send it through here.
    stand_in((), "py4j.java_gateway", "get_command_part", functools.partial(texts, notice))
    for name in ("SQLExpression", "UnresolvedFunction", "CallFunction", "ColumnReference"):
        stand_in((), "pyspark.sql.connect.expressions", f"{name}.__init__", functools.partial(texts, notice))


def jvm_call(notice: Notice, arguments: tuple[Any, ...], options: dict[str, Any]) -> None:
    if arguments[0].name in ("load", "save"):
        for path in (one for one in arguments[1:] if isinstance(one, str)):
            notice("read.path", "data", path) if arguments[0].name == "load" else notice("read.replaces", path)


def save_mode(notice: Notice, arguments: tuple[Any, ...], options: dict[str, Any]) -> None:
    if "append" in (*arguments[1:], *options.values()):
        notice("spark.changes", "a table by appending to it")


def texts(notice: Notice, arguments: tuple[Any, ...], options: dict[str, Any]) -> None:
    for value in (*arguments, *options.values()):
        if isinstance(value, str):
            notice("spark.expression", value)


def catalog_question(notice: Notice, method: str, arguments: tuple[Any, ...], options: dict[str, Any]) -> None:
    notice("spark.catalog", method, arguments[1:], options)


def reader_option(notice: Notice, arguments: tuple[Any, ...], options: dict[str, Any]) -> None:
    path = arguments[2] if len(arguments) == 3 and str(arguments[1]).lower() == "path" else options.get("path")
    for one in paths_in(path):
        notice("read.path", "data", one)
    if "url" in (*arguments[1:2], *options):
        notice("unseen", "reads a JDBC table")


def reader_format(notice: Notice, arguments: tuple[Any, ...], options: dict[str, Any]) -> None:
    notice("spark.source", str(next(iter([*arguments[1:], *options.values()]), "")))


def query(notice: Notice, arguments: tuple[Any, ...], options: dict[str, Any]) -> None:
    # A table may be named by a parameter, with IDENTIFIER(:name) or {name}.
    values = [*arguments[1:], *options.values()]
    values += [
        item
        for value in values
        if isinstance(value, dict | list)
        for item in (value.values() if isinstance(value, dict) else value)
    ]
    notice("spark.sql", arguments[0], " ".join(value for value in values if isinstance(value, str)))
