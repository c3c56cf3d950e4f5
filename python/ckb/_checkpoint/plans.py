"""Spark's objects: a DataFrame is its plan, the content of what it scans, and the code of its UDFs."""

import hashlib
import json
import os
import pickle
import re
import sys
import urllib.parse
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from .._errors import Error
from .._worker.spark_tables import JOB_ID
from .._worker.tables import identity
from . import cluster
from .unseen import Unseen

if TYPE_CHECKING:
    from .fingerprint import Fingerprint

ALL_FIELDS = 2**31 - 1
PLAIN_FILE_INDEXES = ("InMemoryFileIndex", "CatalogFileIndex", "MetadataLogFileIndex")
# Leaves that their own fields describe in full.
SELF_CONTAINED = ("Range", "OneRowRelation", "CTERelationRef", "UnionLoopRef")
CLOCKS = re.compile(r"\b(current_date|current_timestamp|current_time|curdate|now|localtimestamp)\(")
JVM_CODE = re.compile(r'"class":"[\w.]*\.(ScalaUDF|ScalaUDAF|ScalaAggregator|Hive\w*UD\w*F|DeserializeToObject)"')
FILE_STATUS = re.compile(r"path=(.*?); isDirectory=false; length=(\d+);.*?modification_time=(\d+)", re.DOTALL)
# Numbers that a session hands out in turn, and so depend on what else it has done.
COUNTED = re.compile(
    r"(#|CTERelationDef |CTERelationRef |UnionLoop(?:Ref)? |lambda '?[xyz]_|^[xyz]_|^\[[xyz]_|_gen_alias_)(\d+)"
)


def active_session() -> Any:
    module = sys.modules.get("pyspark.sql")
    try:
        return module.SparkSession.active() if module else None
    except Exception:
        return None


def settings(session: Any) -> dict[str, str]:
    chosen = {name: session.conf.get(name) for name in ("spark.sql.session.timeZone", "spark.sql.ansi.enabled")}
    return {**{row[0]: row[1] for row in session.sql("SET").collect()}, **chosen, "spark.sql.version": session.version}


def items(sequence: Any) -> list[Any]:
    return [sequence.apply(index) for index in range(sequence.size())]


def class_of(node: Any) -> str:
    return str(node.getClass().getSimpleName())


def nodes_of(plan: Any) -> Iterator[Any]:
    waiting = [*items(plan.subqueriesAll()), plan]
    while waiting:
        yield (node := waiting.pop())
        waiting.extend(items(node.children()))


def is_remote(value: object) -> bool:
    return ".connect." in type(value).__module__


class Plans:
    def __init__(self, fingerprint: "Fingerprint") -> None:
        self.fingerprint = fingerprint
        # Shared by all that one process captures, so that a column stays tied to its own DataFrame.
        self.numbers: dict[tuple[str, str], int] = {}
        # Each path that was scanned, with its state at the time.
        self.scanned: dict[str, Any] = {}

    def describe(self, value: Any) -> list[object] | None:
        """Values that together stand for one of Spark's, or None if it is none that needs help."""
        names = [name for library, name in map(identity, type(value).__mro__) if library == "pyspark"]
        if not names or type(value).__module__.startswith(("pyspark.pandas", "pyspark.ml")):
            return None
        if "SparkSession" in names:
            self.fingerprint.session = value
            return ["session"]
        if "SparkContext" in names or "Accumulator" in names:
            return ["inert"]
        if "Broadcast" in names:
            return [value.value]
        if "UserDefinedFunction" in names:
            self.fingerprint.udfs.append(value.func)
            return [
                value.func,
                value._returnType if hasattr(value, "_returnType") else value.returnType,
                value.evalType,
                value.deterministic,
            ]
        if "DataFrame" in names:
            self.fingerprint.session = self.fingerprint.session or value.sparkSession
            return self.frame(value)
        if "WindowSpec" in names:
            return self.describe(sys.modules["pyspark.sql.functions"].count("*").over(value))
        if "Column" in names and is_remote(value):
            return self.message(value.to_plan(active_session().client))
        if "Column" in names:
            session = active_session()._jsparkSession
            expression = value._jc.expr() if session.version() < "4" else session.expression(value._jc)
            return [self.text(expression.toString()), *self.tree(expression), self.python_functions(expression)]
        return [self.fingerprint.unseen("holds an RDD")] if "RDD" in names else None

    def frame(self, frame: Any) -> list[object]:
        if frame.isStreaming:
            return [self.fingerprint.unseen("is a stream")]
        if is_remote(frame):
            return self.message(frame._plan.plan(frame.sparkSession.client))
        plan = frame._jdf.queryExecution().analyzed()
        found = self.tree(plan)
        has_python = "Python" in str(found)
        for node in nodes_of(plan):
            # Neither form is whole: the JSON leaves out nested lists, and the text leaves out types.
            found.append(self.text(node.verboseString(ALL_FIELDS)))
            if node.children().isEmpty():
                found.append(self.leaf(node, frame.sparkSession))
            if has_python:
                found.extend(map(self.python_functions, items(node.expressions())))
        return found

    def tree(self, node: Any) -> list[object]:
        text = node.toJSON()
        if JVM_CODE.search(text):
            self.fingerprint.unseen("runs JVM code that its plan does not show")
        return [json.dumps(self.renumbered(json.loads(text)))]

    def number(self, kind: str, old: object) -> int:
        return self.numbers.setdefault((kind, str(old)), len(self.numbers))

    def text(self, text: str) -> str:
        if clock := CLOCKS.search(text):
            self.fingerprint.unseen(f"uses {clock[1]}()")
        text = re.sub(r"(?<=[\w$])@[0-9a-f]{1,8}\b|\$\$Lambda[^\s,)\]]*", "", text)
        return COUNTED.sub(lambda found: f"{found[1]}{self.number(found[1][-2:].strip('Df '), found[2])}", text)

    def renumbered(self, node: Any) -> Any:
        if isinstance(node, list):
            return [self.renumbered(item) for item in node]
        if not isinstance(node, dict):
            return node
        kind = str(node.get("class") or node.get("product-class")).rpartition(".")[2]
        if kind == "ExprId":
            return self.number("#", node["id"])
        # The text has the rest of these: a view's description holds the time, and bytes show as an address.
        dropped = {
            "desc",
            "catalogTable",
            "cteId",
            "__dataset_id",
            "__col_position",
            "value" if node.get("dataType") == "binary" else "",
        }
        dropped |= (
            {"id"}
            if kind.startswith(("CTE", "UnionLoop"))
            else {"name", "nameParts"}
            if "LambdaVariable" in kind
            else set()
        )
        return {key: self.renumbered(item) for key, item in node.items() if key not in dropped}

    def python_functions(self, expression: Any) -> list[object]:
        if "Python" not in expression.toJSON():
            return []
        found: list[object] = [self.python_functions(child) for child in items(expression.children())]
        if class_of(expression).startswith("Python"):
            command = expression.func().command()
            tag = getattr(active_session()._jvm.scala.reflect, "ClassTag$").__getattr__("MODULE$").Byte()
            found.append(self.udf(command if isinstance(command, bytes | bytearray) else command.toArray(tag)))
        return found

    def udf(self, pickled: bytes | bytearray) -> object:
        self.fingerprint.udfs.append(code := pickle.loads(pickled))
        return code

    def leaf(self, node: Any, session: Any) -> object:
        kind = class_of(node)
        if kind in ("LocalRelation", "LogicalRDD"):
            return self.rows(node, session, is_local=kind == "LocalRelation")
        if why := unwatchable(node):
            return self.fingerprint.unseen(why)
        if kind != "LogicalRelation":
            return None
        relation = node.relation()
        options = session._jvm.scala.collection.JavaConverters.mapAsJavaMap(relation.options())
        how = {key.lower(): options[key] for key in sorted(options) if key.lower() not in ("path", "paths", "basepath")}
        return [relation.fileFormat().getClass().getName(), how, self.files(relation.location())]

    def rows(self, node: Any, session: Any, is_local: bool) -> bytes:
        sql = session._jvm.org.apache.spark.sql
        dataset = (sql.Dataset if session.version < "4" else sql.classic.Dataset).ofRows(session._jsparkSession, node)
        frame, hasher = type(session.range(0))(dataset, session), hashlib.sha256()
        for row in frame.collect() if is_local else frame.toLocalIterator(prefetchPartitions=True):
            hasher.update(repr(tuple(row)).encode(errors="surrogatepass"))
        return hasher.digest()

    def files(self, index: Any) -> object:
        roots = [local(str(root.toString())) for root in items(index.rootPaths())]
        if None in roots:
            return self.files_on_cluster(index)
        folders = [str(root) for root in roots]
        if all(folder.startswith(self.fingerprint.cache.folder + os.sep) for folder in folders):
            return self.look(folders)
        if class_of(index) != "InMemoryFileIndex":
            paths = sorted(urllib.parse.unquote(str(local(path))) for path in index.inputFiles())
            return self.named(paths, folders)
        listed = {
            str(local(path)): (int(size), int(time))
            for path, size, time in FILE_STATUS.findall(index.allFiles().mkString("\n"))
        }
        # Spark goes by the sizes that it listed, and might have cached the rows too.
        for path, (size, time) in listed.items():
            if not os.path.exists(path) or (os.stat(path).st_size, os.stat(path).st_mtime_ns // 10**6) != (size, time):
                raise Error(f"{path} has changed since the DataFrame that reads it was made; make that again")
        for folder in folders:
            self.fingerprint.cache.ask("require_finished", path=folder)
        return self.named(sorted(listed), folders)

    def files_on_cluster(self, index: Any) -> object:
        roots = [str(root.toString()) for root in items(index.rootPaths())]
        digests = self.look(roots)
        if class_of(index) != "InMemoryFileIndex":
            # A catalog may keep partitions outside the table's folder.
            return [digests, self.look(sorted(map(urllib.parse.unquote, index.inputFiles())))]
        session = self.fingerprint.session or active_session()
        now = {path: status[:2] for root in roots for path, status in cluster.listing(session, root).items()}
        # A file system that wraps another leaves the text of a status empty.
        listed = items(index.allFiles().toIndexedSeq())
        for status in listed:
            if now.get(path := status.getPath().toString()) != (status.getLen(), status.getModificationTime()):
                raise Error(f"{path} has changed since the DataFrame that reads it was made; make that again")
        # Spark reads only the files that were there when it listed them.
        return [digests, len(listed)]

    def states(self, paths: list[str]) -> list[Any]:
        here = iter(
            self.fingerprint.cache.ask("look", paths=[local(path) for path in paths if local(path) is not None])
        )
        try:
            return [
                next(here)
                if local(path) is not None
                else cluster.state(self.fingerprint.session or active_session(), path)
                for path in paths
            ]
        except Unseen as why:
            return [{"digest": self.fingerprint.unseen(str(why)).hex()}] * len(paths)

    def named(self, paths: list[str], roots: list[str]) -> object:
        """Names count from their root, for partitions and `input_file_name()`, but Spark's random part does not."""
        base = os.path.commonpath([os.path.dirname(root) for root in roots])
        names = [JOB_ID.sub("", os.path.relpath(path, base)) for path in paths]
        return [json.dumps(names), self.look(paths)]

    def look(self, paths: list[str]) -> str:
        states = self.states(paths)
        self.scanned.update(zip(paths, states, strict=True))
        return json.dumps([state["digest"] for state in states])

    def message(self, message: Any) -> list[object]:
        """A plan of Spark Connect, which is a protobuf message that the server has yet to resolve."""
        kind = message.DESCRIPTOR.name
        found: list[object] = [kind]
        if kind in ("NamedTable", "SQL", "CachedRemoteRelation", "Catalog", "ScalarScalaUDF", "JavaUDF", "MlRelation"):
            return [
                self.fingerprint.unseen("reads tables that only the Spark Connect server can see"),
                message.SerializeToString(deterministic=True),
            ]
        if kind == "DataSource":
            paths = [
                local(path) or path
                for path in [*message.paths, *([message.options["path"]] if "path" in message.options else [])]
            ]
            if not paths or not all(os.path.isabs(path) or "://" in path for path in paths):
                return [self.fingerprint.unseen("reads data that is at no absolute path or URL")]
            return [
                message.format,
                message.schema,
                sorted(message.options.items()),
                self.look([re.sub(r"\\(.)", r"\1", str(path)) for path in paths]),
            ]
        for field, value in message.ListFields():
            if field.name == "origin":
                continue
            if field.name == "plan_id":
                value = self.number("plan", value)
            elif field.name == "command":
                value = self.udf(value)
            elif field.name in ("function_name", "expression"):
                self.text(value + "(" if isinstance(value, str) else "")
            if hasattr(value, "items"):
                value = sorted(value.items())
            elif field.message_type:
                value = [self.message(item) for item in ([value] if hasattr(value, "ListFields") else value)]
            elif hasattr(value, "MergeFrom"):
                value = [self.text(item) if "Lambda" in kind else item for item in value]
            found.append((field.name, value))
        return found


def roots_of(leaf: Any) -> list[str]:
    if class_of(leaf) != "LogicalRelation" or class_of(leaf.relation()) != "HadoopFsRelation":
        return []
    return [str(root.toString()) for root in items(leaf.relation().location().rootPaths())]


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


def local(location: str) -> str | None:
    path = re.sub(r"^file:(//)?", "", location)
    return None if re.match(r"\w+:/", path) else path
