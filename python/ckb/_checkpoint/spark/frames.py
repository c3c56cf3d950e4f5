"""A Spark DataFrame as a folder of Parquet, and back as a lazy read that looks like it."""

import functools
import json
import os
import re
import shutil
from typing import Any

from ..._worker import spark_tables
from ..._worker.column_names import distinct
from . import cluster, jvm, sessions, sql_text

# Up to this many parts are each read by themselves, which keeps their order and their partitions.
MOST_PARTS_APART = 32
# These give the rows of their one input in its order.
ORDER_KEEPING = ("Project", "Filter", "GlobalLimit", "LocalLimit", "SubqueryAlias", "View", "ResolvedHint", "Generate")


def store(frame: Any, folder: str, url: str | None) -> dict[str, Any]:
    """Returns what `load` needs to know. With a `url` the table goes there, and `folder` gets its digest."""
    plan = plan_text(frame)
    reading: dict[str, Any] = {"is_sorted": is_sorted(plan)}
    if "SubqueryAlias" in plan and not sessions.is_remote(frame):
        reading["aliases"] = [jvm.items(column.qualifier()) for column in jvm.items(jvm.analyzed(frame).output())]
    names = distinct(frame.columns)
    blanks = [name for name, field in zip(names, frame.schema, strict=True) if field.dataType.typeName() == "void"]
    if names != frame.columns or blanks:
        reading.update(names=frame.columns, blanks=blanks)
        frame = frame.toDF(*names)
        # Parquet has no type for nulls alone. They are still computed, since `assert_true` gives such a column.
        frame = frame.withColumns({name: frame[sql_text.quoted(name)].cast("string") for name in blanks})
    # With the schema at hand, a hit opens none of the files.
    reading["schema"] = frame.schema.json()
    if url is None:
        spark_tables.write(frame, folder)
        add_empty_parts(frame, folder)
        return reading
    url, digest = spark_tables.keep_at(frame, url)
    os.mkdir(folder)
    with open(os.path.join(folder, "digest"), "x") as file:
        file.write(digest)
    listing = cluster.digest_of(cluster.listing(frame.sparkSession, url))
    return {**reading, "url": url, "listing": listing, "digest": digest}


def add_empty_parts(frame: Any, folder: str) -> None:
    """Spark writes no part for an empty partition, but a seeded `sample` or `rand` goes by each partition's number."""
    numbers = {int(name.split("-")[1]) for name in os.listdir(folder) if name.startswith("part-")}
    missing = set(range(max(numbers))) - numbers
    if not missing or max(numbers) >= MOST_PARTS_APART:
        return
    scratch = os.path.join(folder, "_empty")
    spark_tables.write(frame.limit(0), scratch)
    empty = next(name for name in os.listdir(scratch) if name.startswith("part-"))
    for number in missing:
        shutil.copy(os.path.join(scratch, empty), os.path.join(folder, empty.replace("00000", f"{number:05}", 1)))
    shutil.rmtree(scratch)


def is_sorted(plan: str) -> bool:
    for name in re.findall(r"(?m)^[ :+-]*([A-Z]\w*)", plan):
        if name not in ORDER_KEEPING:
            return bool(name == "Sort")
    return False


def plan_text(frame: Any) -> str:
    if sessions.is_remote(frame):
        return str(frame._explain_string(extended=True).partition("== Optimized Logical Plan ==")[2])
    return str(jvm.analyzed(frame).toString())


def or_active(session: Any) -> Any:
    from pyspark.sql import SparkSession

    return session or sessions.active() or SparkSession.builder.getOrCreate()


def is_intact(reading: dict[str, Any], session: Any) -> bool:
    """ckb has checked what is in its own cache."""
    if "url" not in reading:
        return True
    return bool(reading["listing"] == cluster.digest_of(cluster.listing(or_active(session), reading["url"])))


def load(folder: str, reading: dict[str, Any], session: Any) -> Any:
    """Spark reads the files of a folder from the largest to the smallest, so their order has to be put back."""
    from pyspark.sql import functions
    from pyspark.sql.types import StructType

    session, schema = or_active(session), StructType.fromJson(json.loads(reading["schema"]))
    if "url" in reading:
        cluster.contents[reading["listing"]] = reading["digest"]
    parts = sorted(os.path.join(folder, name) for name in os.listdir(folder) if name.startswith("part-"))
    if 1 < len(parts) <= MOST_PARTS_APART:
        frame = functools.reduce(lambda above, below: above.union(below), (read(session, one, schema) for one in parts))
    else:
        frame = read(session, reading.get("url", folder), schema)
        if reading["is_sorted"] and len(parts) != 1:
            frame = frame.orderBy(functions.col("_metadata.file_name"), functions.col("_metadata.row_index"))
    if "names" in reading:
        frame = frame.withColumns({name: functions.lit(None) for name in reading["blanks"]}).toDF(*reading["names"])
    if any(reading.get("aliases", ())) and not sessions.is_remote(frame):
        return with_aliases(frame, reading["aliases"], session)
    return frame


def with_aliases(frame: Any, aliases: list[list[str]], session: Any) -> Any:
    """Gives each column the alias or view that it came from, by which `a.id` and `b.id` of a join are told apart."""
    plan, sequence = jvm.analyzed(frame), session._jvm.PythonUtils.toSeq
    columns = [one.withQualifier(sequence(alias)) for one, alias in zip(jvm.items(plan.output()), aliases, strict=True)]
    logical = session._jvm.org.apache.spark.sql.catalyst.plans.logical
    return jvm.frame_of(logical.Project(sequence(columns), plan), session)


def read(session: Any, path: str, schema: Any) -> Any:
    frame = session.read.schema(schema).parquet(spark_tables.location(path, is_pattern=True))
    if sessions.is_remote(session) or frame.schema == schema:
        return frame
    # Spark takes every column of a file for nullable, unless its relation is given the schema directly.
    java = session._jsparkSession
    old = jvm.analyzed(frame).relation()
    exact = session._jvm.org.apache.spark.sql.types.DataType.fromJson(schema.json())
    new = old.copy(
        old.location(), old.partitionSchema(), exact, old.bucketSpec(), old.fileFormat(), old.options(), java
    )
    return type(frame)(java.baseRelationToDataFrame(new), session)
