"""The nodes of a plan in Spark's JVM."""

import re
from collections.abc import Iterator
from typing import Any

ALL_FIELDS = 2**31 - 1
PLAIN_FILE_INDEXES = ("InMemoryFileIndex", "CatalogFileIndex", "MetadataLogFileIndex")
# Leaves that their own fields describe in full.
SELF_CONTAINED = ("Range", "OneRowRelation", "CTERelationRef", "UnionLoopRef")
FILE_STATUS = re.compile(r"path=(\w+:.*?); isDirectory=false; length=(\d+);.*?modification_time=(\d+)", re.DOTALL)


def items(sequence: Any) -> list[Any]:
    return [sequence.apply(index) for index in range(sequence.size())]


def class_of(node: Any) -> str:
    return str(node.getClass().getSimpleName())


def scala_object(package: Any, name: str) -> Any:
    return getattr(getattr(package, f"{name}$"), "MODULE$")


def analyzed(frame: Any) -> Any:
    return frame._jdf.queryExecution().analyzed()


def frame_of(plan: Any, session: Any) -> Any:
    sql = session._jvm.org.apache.spark.sql
    dataset = (sql.Dataset if session.version < "4" else sql.classic.Dataset).ofRows(session._jsparkSession, plan)
    return type(session.range(0))(dataset, session)


def nodes_of(plan: Any) -> Iterator[Any]:
    waiting = [*items(plan.subqueriesAll()), plan]
    while waiting:
        yield (node := waiting.pop())
        waiting.extend(items(node.children()))


def is_file_scan(leaf: Any) -> bool:
    return class_of(leaf) == "LogicalRelation" and class_of(leaf.relation()) == "HadoopFsRelation"


def roots_of(index: Any) -> list[str]:
    return [str(root.toString()) for root in items(index.rootPaths())]


def listed_in(index: Any) -> dict[str, tuple[int, int]]:
    """The size and time of each file, as they were when Spark listed them."""
    files = index.allFiles()
    found = FILE_STATUS.findall(files.mkString("\n"))
    if len(found) == files.size():
        return {path: (int(size), int(time)) for path, size, time in found}
    # A file system that wraps another has `path=null` in the text of a status.
    return {one.getPath().toString(): (one.getLen(), one.getModificationTime()) for one in items(files.toIndexedSeq())}


def unwatchable(leaf: Any) -> str | None:
    """Why a leaf of a plan cannot be fingerprinted, if it cannot."""
    kind = class_of(leaf)
    if kind in (*SELF_CONTAINED, "LocalRelation", "LogicalRDD", "CommandResult"):
        return None
    if kind == "LogicalRelation":
        kind = class_of(leaf.relation())
        kind = class_of(leaf.relation().location()) if kind == "HadoopFsRelation" else kind
    if kind in PLAIN_FILE_INDEXES:
        return None
    return "reads a JDBC table" if "JDBC" in kind else f"reads a table that is not plain files ({kind})"
