"""A checkpoint's table as a folder of Parquet, and back as the type that it was."""

import json
import os
import sys
from typing import Any

from .._errors import Error
from .._worker import spark_tables, tables
from .._worker.errors import Mismatch
from . import cluster, plans, watch

PART = "part-00000.parquet"


def store(table: Any, folder: str, url: str | None) -> dict[str, Any]:
    """Returns what `load` needs to know. With a `url` the table goes there, and `folder` gets its digest."""
    kind = tables.kind_of(table)
    if kind is None:
        raise Error(f"`process` must return a Spark, pandas, polars or Arrow table, not {type(table).__name__}")
    library, name = kind
    reading = {"library": library, "type": name}
    # The errors of a lazy frame's query are the user's own, and so are its functions' reads.
    table = table.collect() if name == "LazyFrame" else table
    with watch.paused():
        if url:
            if library != "pyspark":
                raise Error("only a Spark DataFrame can be kept at a URL; give a local path instead")
            url, digest = spark_tables.keep_at(table, url)
            os.mkdir(folder)
            with open(os.path.join(folder, "digest"), "x") as file:
                file.write(digest)
            listing = cluster.digest_of(cluster.listing(table.sparkSession, url))
            return {**reading, "schema": table.schema.json(), "url": url, "listing": listing, "digest": digest}
        if library == "pyspark":
            try:
                spark_tables.write(table, folder)
            except Mismatch as error:
                raise Error(str(error)) from None
            # With the schema at hand, a hit opens none of the files.
            return {**reading, "schema": table.schema.json()}
        os.mkdir(folder)
        try:
            tables.write(table, os.path.join(folder, PART))
        except (OSError, MemoryError):
            raise
        except Exception as error:
            cause = "; ".join(map(str, error.args))
            raise Error(f"`process` ran, but its {library} {name} cannot be stored as Parquet: {cause}") from error
        open(os.path.join(folder, "_SUCCESS"), "x").close()
    return reading


def is_intact(reading: dict[str, Any], session: Any) -> bool:
    """ckb has checked what is in its own cache."""
    return "url" not in reading or reading["listing"] == cluster.digest_of(
        cluster.listing(or_active(session), reading["url"])
    )


def or_active(session: Any) -> Any:
    from pyspark.sql import SparkSession

    return session or plans.active_session() or SparkSession.builder.getOrCreate()


def load(folder: str, reading: dict[str, Any], session: Any) -> Any:
    library, name = reading["library"], reading["type"]
    if library == "pyspark":
        from pyspark.sql.types import StructType

        if "url" in reading:
            folder, cluster.contents[reading["listing"]] = reading["url"], reading["digest"]
        schema = StructType.fromJson(json.loads(reading["schema"]))
        return or_active(session).read.schema(schema).parquet(spark_tables.location(folder, is_pattern=True))
    path = os.path.join(folder, PART)
    if name == "RecordBatch":
        table = tables.read_arrow(path)
        columns = [column.combine_chunks() for column in table.columns]
        return sys.modules["pyarrow"].RecordBatch.from_arrays(columns, schema=table.schema)
    return tables.READERS[library, name](path)
