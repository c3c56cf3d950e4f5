"""A stage's own Spark session: in the invocation's JVM, or on a Spark Connect server."""

import atexit
import concurrent.futures
import contextlib
import functools
import importlib
import json
import os
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from typing import Any

from . import spark_files, spark_paths
from .errors import Mismatch
from .spark_errors import reachable

CONNECT_PATIENCE = 25


@contextlib.contextmanager
def session(request: dict[str, Any], scratch: str) -> Iterator[Any]:
    from pyspark.version import __version__

    warnings.filterwarnings("ignore", message="PySpark does not yet fully support")
    # They print each error once more, as JSON with a Java stack.
    with contextlib.suppress(ImportError):
        for name in ("SQLQueryContextLogger", "DataFrameQueryContextLogger"):
            importlib.import_module("pyspark.logger").PySparkLogger.getLogger(name).disabled = True
    spark, cancel, add_modules = (
        connect(request["remote"]) if request["remote"] else attach(request["gateway"], scratch)
    )
    stop, spark.stop = spark.stop, lambda: None
    try:
        # Not left to the machine or the server, since the key cannot see those.
        pinned = {
            "spark.sql.session.timeZone": "UTC",
            "spark.sql.ansi.enabled": str(int(__version__.split(".")[0]) >= 4),
        }
        for name, value in {
            **pinned,
            "spark.sql.parquet.outputTimestampType": "TIMESTAMP_MICROS",
            **request["conf"],
        }.items():
            if (
                name in pinned
                or name not in request["conf"]
                or spark.conf.isModifiable(name)
                or not name.startswith("spark.")
            ):
                spark.conf.set(name, value)
        if request["modules"]:
            add_modules(spark_files.archive(request["modules"], scratch))
        spark_paths.anchor_relative_paths()
        yield spark
    except KeyboardInterrupt:
        within(1.5, cancel)
        raise
    finally:
        if request["remote"]:
            within(1.5, stop)


def within(seconds: float, work: Callable[[], Any]) -> bool:
    """On a thread that nothing waits for, since the server may never answer."""
    outcome: concurrent.futures.Future[bool] = concurrent.futures.Future()

    def attempt() -> None:
        try:
            work()
            outcome.set_result(True)
        except Exception:
            outcome.set_result(False)

    threading.Thread(target=attempt, daemon=True).start()
    return bool(concurrent.futures.wait([outcome], seconds).done) and outcome.result()


def attach(gateway: dict[str, Any], scratch: str) -> tuple[Any, Callable[[], Any], Callable[[str], Any]]:
    import signal

    from pyspark import SparkConf, SparkContext
    from pyspark.java_gateway import launch_gateway
    from pyspark.sql import SparkSession

    os.environ.update(PYSPARK_GATEWAY_PORT=str(gateway["port"]), PYSPARK_GATEWAY_SECRET=gateway["secret"])
    link = launch_gateway()  # type: ignore[no-untyped-call]
    del os.environ["PYSPARK_GATEWAY_PORT"], os.environ["PYSPARK_GATEWAY_SECRET"]
    running = link.jvm.org.apache.spark.SparkContext.getOrCreate()
    conf = SparkConf(_jvm=link.jvm, _jconf=running.getConf())
    os.environ.setdefault("PYSPARK_PYTHON", conf.get("spark.pyspark.python") or sys.executable)
    context: Any = SparkContext(gateway=link, jsc=link.jvm.JavaSparkContext(running), conf=conf)
    # Its own handler would cancel the jobs of every stage, and stopping it would end them.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    context.stop = lambda: None
    group = f"ckb-{os.getpid()}"
    context.setJobGroup(group, sys.argv[0], interruptOnCancel=True)
    context.setLocalProperty("spark.scheduler.pool", group)
    spark = SparkSession(context, SparkSession(context)._jsparkSession.newSession())
    SparkSession._instantiatedSession = SparkSession._activeSession = spark
    # The Java class is in another package from Spark 4 on.
    getattr(link.jvm, spark._jsparkSession.getClass().getName()).setActiveSession(spark._jsparkSession)
    spark_files.confine(spark, scratch)
    return spark, functools.partial(context.cancelJobGroup, group), context.addPyFile


def connect(url: str) -> tuple[Any, Callable[[], Any], Callable[[str], Any]]:
    # What follows the address may hold a token.
    address = url.removeprefix("sc://").split("/")[0]
    silence = Mismatch(
        f"the Spark Connect server {address} does not answer; check that it runs, or correct `spark.remote`"
    )
    if not reachable(address, 15002):
        raise silence
    os.environ["SPARK_CONNECT_MODE_ENABLED"] = "1"
    from pyspark.sql.connect.session import SparkSession

    spark = SparkSession.builder.remote(url).create()
    # It would try for ten minutes to take leave of a server that has gone.
    atexit.unregister(getattr(spark.client, "_on_exit", print))
    if not within(CONNECT_PATIENCE, lambda: spark.version):
        raise silence
    return spark, spark.interruptAll, functools.partial(spark.addArtifacts, pyfile=True)


def query(spark: Any, request: dict[str, Any], views: dict[str, Any]) -> Any:
    spark.conf.set("spark.sql.runSQLOnFiles", "false")
    for name, frame in views.items():
        frame.createOrReplaceTempView(f"`{name}`")
    return spark.sql(request["text"], args=json.loads(request["values"]))
