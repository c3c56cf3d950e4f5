"""The Spark session that a step uses."""

import contextlib
import logging
import sys
from collections.abc import Iterator
from typing import Any

from ..findings import Findings


def active() -> Any:
    module = sys.modules.get("pyspark.sql")
    try:
        return module.SparkSession.active() if module else None
    except Exception:
        return None


def session_of(findings: Findings) -> Any:
    """None if there is none."""
    return findings.session or active()


def is_remote(value: object) -> bool:
    """Whether it is an object of Spark Connect."""
    return ".connect." in type(value).__module__


def settings(session: Any) -> dict[str, str]:
    chosen = {name: session.conf.get(name) for name in ("spark.sql.session.timeZone", "spark.sql.ansi.enabled")}
    return {**{row[0]: row[1] for row in session.sql("SET").collect()}, **chosen, "spark.sql.version": session.version}


@contextlib.contextmanager
def probing() -> Iterator[None]:
    """That Spark refuses is an answer here, so it is neither raised nor logged."""

    def drop(_: logging.LogRecord) -> bool:
        return False

    # PySpark must make the logger itself, since it needs it to be of its own class.
    module = sys.modules.get("pyspark.logger")
    log = module.PySparkLogger.getLogger("SQLQueryContextLogger") if module else logging.Filterer()
    log.addFilter(drop)
    try:
        with contextlib.suppress(Exception):
            yield
    finally:
        log.removeFilter(drop)
