"""What a step can ask of Spark, and the answer right now. Each gives values that stand for it."""

import json
import os
import re
from typing import Any

from .. import scans
from ..findings import Findings
from . import sessions, sql_text

# The methods of Spark's catalog that change nothing, and so can be asked again.
CATALOG_QUESTION = re.compile(r"(list|get|current|is)[A-Z]\w*|[a-z]+Exists")
MOST_ARGUMENTS = 12


def qualified(location: str, session: Any) -> str:
    """Spark finds a path from its JVM's working folder, on its default file system."""
    if session is None or sessions.is_remote(session) or scans.local(location) is None:
        return location
    path = session._jvm.org.apache.hadoop.fs.Path(location)
    return str(path.getFileSystem(session._jsc.hadoopConfiguration()).makeQualified(path).toString())


def data(location: str, findings: Findings) -> object:
    location = qualified(location, sessions.session_of(findings))
    path = scans.local(location)
    if path is not None and not os.path.isabs(path):
        findings.unseen(f"reads {scans.without_secrets(location)}, which is not on this machine's file system")
        return None
    if path is not None:
        scans.require_finished(findings, path)
    return scans.look(findings, [path or location])


def table(name: str, findings: Findings) -> object:
    """A temporary view, or a table of the catalog."""
    session = sessions.session_of(findings)
    return session.table(name) if session.catalog.tableExists(name) else None


def function(name: str, findings: Findings) -> object:
    """A function that was registered for SQL, by way of a query that calls it."""
    session = sessions.session_of(findings)
    for count in range(MOST_ARGUMENTS + 1):
        call = f"{sql_text.quoted(name)}({', '.join(['NULL'] * count)})"
        for query in (f"SELECT {call}", f"SELECT * FROM {call}"):
            with sessions.probing():
                return session.sql(query)
    findings.unseen(f"calls the SQL function `{name}`")
    return None


def session_variable(name: str, findings: Findings) -> object:
    with sessions.probing():
        frame = sessions.session_of(findings).sql(f"SELECT system.session.{sql_text.quoted(name)}")
        return repr((frame.schema.json(), frame.collect()))
    return None


def setting(name: str, findings: Findings) -> object:
    session = sessions.session_of(findings)
    return repr(sessions.settings(session) if name == "*" else session.conf.get(name, None))


def context_setting(name: str, findings: Findings) -> object:
    session = sessions.session_of(findings)
    values = {} if sessions.is_remote(session) else dict(session.sparkContext.getConf().getAll())
    return repr(sorted(values.items()) if name == "*" else values.get(name))


def catalog(question: str, findings: Findings) -> object:
    """The question is a method's name, and its arguments as JSON. It may come from a shared cache."""
    method, _, given = question.partition(" ")
    if not CATALOG_QUESTION.fullmatch(method):
        findings.unsafe(f"it calls `catalog.{method}`")
        return None
    arguments, options = json.loads(given)
    with sessions.probing():
        return repr(getattr(sessions.session_of(findings).catalog, method)(*arguments, **options))
    return None


def inquiry(text: str, findings: Findings) -> object:
    """A statement such as `SHOW TABLES`."""
    if sql_text.INQUIRY.fullmatch(text):
        with sessions.probing():
            return repr(sessions.session_of(findings).sql(text).collect())
    findings.unseen("asks Spark about its session in a way that cannot be repeated")
    return None


KINDS = {
    "data": data,
    "table": table,
    "function": function,
    "sql-variable": session_variable,
    "conf": setting,
    "context-conf": context_setting,
    "catalog": catalog,
    "query": inquiry,
}
