"""Spark DataFrames from and to Parquet, on this machine's file system or the cluster's."""

import contextlib
import hashlib
import io
import os
import re
import uuid
from collections.abc import Iterator
from typing import Any

from .errors import Mismatch

# Spark holds a whole part in memory to hash it.
LARGEST_HASHED_PART = 128 << 20
SHUFFLES = ("Aggregate", "Join", "Deduplicate", "Distinct", "RepartitionByExpression", "Except", "Intersect")
JOB_ID = re.compile(r"-[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}")
UNSEEN_CACHE = (
    "some of what Spark wrote is not in the cache; every executor must see the cache at the same path,"
    " so put it on a shared file system with CKB_CACHE_DIR"
)


def location(path: str, is_pattern: bool = False) -> str:
    """With a scheme, since the default file system may be HDFS. Spark reads any path as a glob."""
    url = re.sub("^s3:", "s3a:", path) if "://" in path and not os.path.isabs(path) else "file://" + path
    return re.sub(r"([\\*?\[\]{}])", r"\\\1", url) if is_pattern else url


@contextlib.contextmanager
def setting(session: Any, name: str, value: str) -> Iterator[None]:
    before = session.conf.get(name, None)
    session.conf.set(name, value)
    try:
        yield
    finally:
        session.conf.unset(name) if before is None else session.conf.set(name, before)


def read(session: Any, folder: str, partitions: dict[str, str], urls: list[str] | None = None) -> Any:
    """`partitions` gives the types that ckb found for the columns that are folders, and `urls` picks files."""
    paths = [location(path, is_pattern=True) for path in urls or [folder]]
    options = {"basePath": location(folder)} if urls and partitions else {}
    with setting(session, "spark.sql.sources.partitionColumnTypeInference.enabled", "false"):
        frame = session.read.options(mergeSchema="true", **options).parquet(*paths)
        # Spark Connect would otherwise list the folder later, under the user's settings.
        frame = session.read.options(**options).schema(frame.schema).parquet(*paths) if partitions else frame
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
        raise Mismatch(UNSEEN_CACHE)


def is_unordered(frame: Any) -> bool:
    """Whether its rows are shuffled, and sorted nowhere. One that is only computed and filtered keeps its order."""
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        frame.explain(extended=True)
    plan = printed.getvalue().partition("== Analyzed Logical Plan ==")[2].partition("== Optimized Logical Plan ==")[0]
    steps = re.findall(r"(?m)^[ :+-]*(\w+)(.*)", plan)
    shuffles = (name in SHUFFLES or (name == "Repartition" and rest.endswith("true")) for name, rest in steps)
    return any(shuffles) and not any(
        name == "Sort" or "NULLS FIRST" in rest or "NULLS LAST" in rest for name, rest in steps if name != "Window"
    )


def keep(frame: Any, prefix: str) -> tuple[str, str]:
    return keep_at(frame, f"{prefix}/{uuid.uuid4().hex}")


def keep_at(frame: Any, url: str) -> tuple[str, str]:
    """Returns where it wrote, and a digest that the executors work out.

    Someone may be reading a folder that is there already, so that is left and one beside it is made.
    """
    from pyspark.errors import AnalysisException
    from pyspark.sql import functions

    session, beside = frame.sparkSession, f"{url}-{uuid.uuid4().hex[:8]}"
    try:
        with setting(session, "spark.sql.parquet.outputTimestampType", "TIMESTAMP_MICROS"):
            frame.write.parquet(location(url))
    except AnalysisException as error:
        if "already exists" not in str(error):
            raise
        return keep_at(frame, beside)
    parts = session.read.format("binaryFile").load(location(url, is_pattern=True))
    # Two writers that start in the same instant both find the folder free. Each names its parts with an id.
    if len({tuple(JOB_ID.findall(os.path.basename(path))) for (path,) in parts.select("path").collect()}) > 1:
        return keep_at(frame, beside)
    if parts.where(functions.col("length") > LARGEST_HASHED_PART).select("path").head(1):
        return url, hashlib.sha256(url.encode()).hexdigest()
    digests = sorted(parts.select("path", functions.sha2("content", 256)).collect())
    return url, hashlib.sha256("".join(digest for _, digest in digests).encode()).hexdigest()
