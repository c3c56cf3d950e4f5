"""The things that a process can read by itself, and what each is right now.

A subject is a kind and a name, such as `file data/a.csv`. Records keep it, so that another process
can ask again.
"""

import os
from typing import Any

from .._errors import Error
from . import plans
from .cache import Part
from .fingerprint import Fingerprint, combine
from .unseen import Unseen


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
    return combine(bytes([os.path.isfile(path), os.path.isdir(path)]))


def variable(name: str, _: Fingerprint) -> bytes:
    return combine(os.fsencode(name), *([os.fsencode(os.environ[name])] if name in os.environ else []))


def spark_input(location: str, fingerprint: Fingerprint) -> bytes:
    """Spark finds a path from its JVM's working folder, on its default file system."""
    session = session_of(fingerprint)
    if not plans.is_remote(session):
        path = session._jvm.org.apache.hadoop.fs.Path(location)
        if plans.local(location) is not None:
            location = path.getFileSystem(session._jsc.hadoopConfiguration()).makeQualified(path).toString()
    found = plans.local(location)
    if found is None or not os.path.isabs(found):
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
    try:
        frame = session.sql(f"SELECT `{name}`(NULL)")
    except Exception:
        return fingerprint.unseen(f"calls the SQL function `{name}`")
    return of_frame(frame, fingerprint)


def of_frame(frame: Any, outer: Fingerprint) -> bytes:
    own = Fingerprint(outer.cache, outer.version)
    own.plans.scanned = outer.plans.scanned
    digest = own.digest(frame)
    outer.strings |= own.strings
    return combine(digest, repr(sorted(own.parts, key=str)).encode())


def session_of(fingerprint: Fingerprint) -> Any:
    if (session := fingerprint.session or plans.active_session()) is None:
        raise Unseen("reads with a Spark session that has ended")
    return session


KINDS = {
    "file": file,
    "listing": listing,
    "path": presence,
    "env": variable,
    "data": spark_input,
    "table": table,
    "function": function,
}
