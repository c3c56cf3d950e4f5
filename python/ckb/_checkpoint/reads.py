"""The things that a process can read by itself, and what each is right now.

A subject is a kind and a name, such as `file data/a.csv`. Records keep it, so that another process
can ask again.
"""

import contextlib
import importlib
import json
import logging
import os
import re
import sys
import time
from collections.abc import Iterator
from typing import Any

from .._errors import Error
from . import generators, library_state, plans, sql_text
from .cache import Part
from .fingerprint import Fingerprint, combine
from .unseen import Unseen

# The methods of Spark's catalog that change nothing, and so can be asked again.
CATALOG_QUESTION = re.compile(r"(list|get|current|is)[A-Z]\w*|[a-z]+Exists")
MOST_ARGUMENTS = 12


def part(subject: str, fingerprint: Fingerprint) -> Part:
    kind, _, name = subject.partition(" ")
    try:
        return "read", subject, {"digest": KINDS[kind](name, fingerprint).hex()}
    except (Unseen, Error, KeyError):
        # Equal to nothing, so the process runs and meets the cause itself.
        return "read", subject, {"digest": os.urandom(32).hex()}


def file(path: str, fingerprint: Fingerprint) -> bytes:
    """A file, a folder or a glob, by content."""
    return combine(fingerprint.plans.look([os.path.abspath(os.path.expanduser(path))]).encode())


def listing(folder: str, _: Fingerprint) -> bytes:
    names = os.listdir(folder) if os.path.isdir(folder) else []
    return combine(*(os.fsencode(name) for name in sorted(names) if name not in (".ckb", "__pycache__")))


def presence(path: str, _: Fingerprint) -> bytes:
    return combine(bytes([os.path.isfile(path), os.path.isdir(path), os.path.islink(path)]))


def size(path: str, _: Fingerprint) -> bytes:
    return combine(str(os.path.exists(path) and os.path.getsize(path)).encode())


def metadata(path: str, _: Fingerprint) -> bytes:
    found = []
    for stat in (os.stat, os.lstat):
        with contextlib.suppress(OSError, ValueError):
            status = stat(path)
            found.append((status.st_mode, status.st_size, status.st_mtime_ns, status.st_ctime_ns))
    return combine(repr(found).encode())


def link(path: str, _: Fingerprint) -> bytes:
    return combine(os.fsencode(os.readlink(path)) if os.path.islink(path) else b"")


def generator(name: str, _: Fingerprint) -> bytes:
    return combine(generators.chosen_state(name))


def variable(name: str, _: Fingerprint) -> bytes:
    return combine(os.fsencode(name), *([os.fsencode(os.environ[name])] if name in os.environ else []))


def module(name: str, outer: Fingerprint) -> bytes:
    """One that is imported by a computed name, so that nothing says which of its members are used."""
    own = Fingerprint(outer.cache, outer.version)
    try:
        own.digest(importlib.import_module(name))
    except Exception as error:
        # The process meets a failure to import by itself.
        if isinstance(error, Error | Unseen):
            raise
        return combine()
    versions = own.cache.ask("runtime", python=sys.executable, modules=sorted(own.packages), spark={})
    outer.functions += own.functions
    return combine(repr([sorted(own.parts, key=str), versions]).encode())


def display(_: str, outer: Fingerprint) -> bytes:
    """How tables are printed, which matters only to a process that prints one."""
    chosen = [
        option for option in library_state.options({"pandas", "polars"}) if library_state.is_for_display(option[0])
    ]
    return Fingerprint(outer.cache, outer.version).digest(chosen)


def clock(_: str, __: Fingerprint) -> bytes:
    return combine(repr((time.localtime()[:3], time.gmtime()[:3])).encode())


def unwatched(_: str, __: Fingerprint) -> bytes:
    """Equal to nothing, so the process runs every time."""
    return combine(os.urandom(32))


def spark_input(location: str, fingerprint: Fingerprint) -> bytes:
    """Spark finds a path from its JVM's working folder, on its default file system."""
    session = session_of(fingerprint)
    if not plans.is_remote(session):
        path = session._jvm.org.apache.hadoop.fs.Path(location)
        if plans.local(location) is not None:
            location = path.getFileSystem(session._jsc.hadoopConfiguration()).makeQualified(path).toString()
    found = plans.local(location)
    if found is None:
        return combine(fingerprint.plans.look([location]).encode())
    if not os.path.isabs(found):
        return fingerprint.unseen(f"reads {location.rpartition('@')[2]}, which is not on this machine's file system")
    fingerprint.cache.ask("require_finished", path=found)
    return file(found, fingerprint)


def table(name: str, fingerprint: Fingerprint) -> bytes:
    """A temporary view, or a table of the catalog."""
    session = session_of(fingerprint)
    return of_frame(session.table(name), fingerprint) if session.catalog.tableExists(name) else combine()


def function(name: str, fingerprint: Fingerprint) -> bytes:
    """A function that was registered for SQL, by way of a query that calls it."""
    session = session_of(fingerprint)
    for count in range(MOST_ARGUMENTS + 1):
        call = f"{sql_text.quoted(name)}({', '.join(['NULL'] * count)})"
        for query in (f"SELECT {call}", f"SELECT * FROM {call}"):
            frame = None
            with probing():
                frame = session.sql(query)
            if frame is not None:
                return of_frame(frame, fingerprint)
    return fingerprint.unseen(f"calls the SQL function `{name}`")


def session_variable(name: str, fingerprint: Fingerprint) -> bytes:
    return combine(repr(value_of_variable(session_of(fingerprint), name)).encode())


def value_of_variable(session: Any, name: str) -> Any:
    with probing():
        frame = session.sql(f"SELECT system.session.{sql_text.quoted(name)}")
        return frame.schema.json(), frame.collect()
    return None


def setting(name: str, fingerprint: Fingerprint) -> bytes:
    session = session_of(fingerprint)
    return combine(repr(plans.settings(session) if name == "*" else session.conf.get(name, None)).encode())


def context_setting(name: str, fingerprint: Fingerprint) -> bytes:
    session = session_of(fingerprint)
    values = {} if plans.is_remote(session) else dict(session.sparkContext.getConf().getAll())
    return combine(repr(sorted(values.items()) if name == "*" else values.get(name)).encode())


def catalog(question: str, fingerprint: Fingerprint) -> bytes:
    """The question is a method's name, and its arguments as JSON."""
    session, (method, _, given) = session_of(fingerprint), question.partition(" ")
    if not CATALOG_QUESTION.fullmatch(method):
        raise Unseen(f"calls `catalog.{method}`")
    arguments, options = json.loads(given)
    with probing():
        return combine(repr(getattr(session.catalog, method)(*arguments, **options)).encode())
    return combine()


def inquiry(text: str, fingerprint: Fingerprint) -> bytes:
    """A statement such as `SHOW TABLES`."""
    session = session_of(fingerprint)
    if sql_text.INQUIRY.fullmatch(text):
        with probing():
            return combine(repr(session.sql(text).collect()).encode())
    return fingerprint.unseen("asks Spark about its session in a way that cannot be repeated")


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


def of_frame(frame: Any, outer: Fingerprint) -> bytes:
    own = Fingerprint(outer.cache, outer.version)
    own.plans.scanned = outer.plans.scanned
    digest = own.digest(frame)
    outer.strings |= own.strings
    outer.udfs += own.udfs
    outer.functions += own.functions
    return combine(digest, repr(sorted(own.parts, key=str)).encode())


def session_of(fingerprint: Fingerprint) -> Any:
    if (session := fingerprint.session or plans.active_session()) is None:
        raise Unseen("reads with a Spark session that has ended")
    return session


KINDS = {
    "file": file,
    "listing": listing,
    "path": presence,
    "size": size,
    "metadata": metadata,
    "link": link,
    "generator": generator,
    "env": variable,
    "module": module,
    "display": display,
    "clock": clock,
    "unwatched": unwatched,
    "data": spark_input,
    "table": table,
    "function": function,
    "sql-variable": session_variable,
    "conf": setting,
    "context-conf": context_setting,
    "catalog": catalog,
    "query": inquiry,
}
