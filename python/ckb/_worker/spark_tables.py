"""Spark DataFrames from and to Parquet on this machine's file system."""

import contextlib
import os
import re
from collections.abc import Iterator
from typing import Any

from .errors import Mismatch


def location(path: str, is_pattern: bool = False) -> str:
    """With a scheme, since the default file system may be HDFS. Spark reads any path as a glob."""
    return "file://" + (re.sub(r"([\\*?\[\]{}])", r"\\\1", path) if is_pattern else path)


@contextlib.contextmanager
def setting(session: Any, name: str, value: str) -> Iterator[None]:
    before = session.conf.get(name, None)
    session.conf.set(name, value)
    try:
        yield
    finally:
        session.conf.unset(name) if before is None else session.conf.set(name, before)


def read(session: Any, folder: str, partitions: dict[str, str]) -> Any:
    """`partitions` gives the types that ckb found for the columns that are folders."""
    with setting(session, "spark.sql.sources.partitionColumnTypeInference.enabled", "false"):
        frame = session.read.option("mergeSchema", "true").parquet(location(folder, is_pattern=True))
        # Spark Connect would otherwise list the folder later, under the user's settings.
        frame = session.read.schema(frame.schema).parquet(location(folder, is_pattern=True)) if partitions else frame
    return (
        frame.withColumns({name: frame[f"`{name}`"].cast(kind) for name, kind in partitions.items()})
        if partitions
        else frame
    )


def write(frame: Any, folder: str) -> None:
    from pyspark.sql import Observation, functions

    session = frame.sparkSession
    is_local = session.conf.get("spark.master", "").startswith("local") and "connect" not in type(frame).__module__
    written = None if is_local else Observation()
    counted = frame if written is None else frame.observe(written, functions.count(functions.lit(1)).alias("rows"))
    with setting(session, "spark.sql.parquet.outputTimestampType", "TIMESTAMP_MICROS"):
        counted.write.parquet(location(folder))
    # An executor that lacks this folder writes to its own disk, and Spark calls that a success.
    has_parts = os.path.isdir(folder) and any(name.startswith("part-") for name in os.listdir(folder))
    if not has_parts or (written and read(session, folder, {}).count() < written.get["rows"]):
        raise Mismatch(
            "some of what Spark wrote is not in the cache; every executor must see the cache at the same path,"
            " so put it on a shared file system with CKB_CACHE_DIR"
        )
