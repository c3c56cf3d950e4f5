"""`.cache()` keeps rows for a path, and gives them to every later read of it, also after the files have changed."""

from typing import Any

from .. import scans
from . import jvm, sessions


def outdated_roots(session: Any) -> set[str]:
    """The paths whose cached rows are from other files than are there now."""
    if session is None or sessions.is_remote(session):
        return set()
    manager = session._jsparkSession.sharedState().cacheManager()
    if manager.isEmpty():
        return set()
    # Spark offers no other way to list what it has cached.
    field = next(one for one in manager.getClass().getDeclaredFields() if one.getName().endswith("cachedData"))
    field.setAccessible(True)
    leaves = [leaf for entry in jvm.items(field.get(manager)) for leaf in jvm.nodes_of(entry.plan())]
    roots: set[str] = set()
    for relation in (leaf.relation() for leaf in leaves if jvm.is_file_scan(leaf)):
        index = relation.location()
        if jvm.class_of(index) == "InMemoryFileIndex" and jvm.listed_in(index) != listed_anew(relation, session):
            roots.update(scans.local(root) or root for root in jvm.roots_of(index))
    return roots


def listed_anew(relation: Any, session: Any) -> dict[str, tuple[int, int]]:
    """By Spark itself, with the options that say which files it passes over."""
    sources, nothing = session._jvm.org.apache.spark.sql.execution.datasources, session._jvm.scala.Option.empty()
    roots, no_cache = relation.location().rootPaths(), jvm.scala_object(sources, "NoopCache")
    return jvm.listed_in(
        sources.InMemoryFileIndex(
            session._jsparkSession, roots, relation.options(), nothing, no_cache, nothing, nothing
        )
    )
