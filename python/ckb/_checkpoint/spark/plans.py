"""A DataFrame is its plan, the content of what it scans, and the code of its UDFs."""

import hashlib
import json
import os
import re
import sys
import urllib.parse
from typing import Any

from ..._worker.spark_tables import JOB_ID
from .. import scans
from ..findings import Findings
from . import cluster, jvm, sessions, sql_text, udfs
from .numbering import Numbering

JVM_CODE = re.compile(r'"class":"[\w.]*\.(ScalaUDF|ScalaUDAF|ScalaAggregator|Hive\w*UD\w*F|DeserializeToObject)"')
EXACT_JSON = {
    "timestampFormat": "yyyy-MM-dd HH:mm:ss.SSSSSSXXX",
    "timestampNTZFormat": "yyyy-MM-dd HH:mm:ss.SSSSSS",
    "ignoreNullFields": "false",
}


class Plans:
    def __init__(self, findings: Findings, numbering: Numbering) -> None:
        self.findings, self.numbering = findings, numbering

    def frame(self, frame: Any) -> list[object]:
        plan = jvm.analyzed(frame)
        tree = plan.toJSON()
        if JVM_CODE.search(tree):
            # A plan does not show the code or the model behind these, as in what MLlib has transformed.
            return [frame.schema.json(), digest_of_rows(frame)]
        found: list[object] = [json.dumps(self.numbering.tree(json.loads(tree)))]
        for node in jvm.nodes_of(plan):
            # Neither form is whole: the JSON leaves out nested lists, and the text leaves out types.
            found.append(self.text(node.verboseString(jvm.ALL_FIELDS)))
            if node.children().isEmpty():
                found.append(self.leaf(node, frame.sparkSession))
            if "Python" in tree:
                found.extend(map(self.python_functions, jvm.items(node.expressions())))
        # As bytes, since they are not the user's strings, and name no file or table of the step's.
        return [one.encode(errors="replace") if isinstance(one, str) else one for one in found]

    def column(self, column: Any) -> list[object]:
        session = sessions.session_of(self.findings)._jsparkSession
        expression = column._jc.expr() if session.version() < "4" else session.expression(column._jc)
        tree = expression.toJSON()
        if JVM_CODE.search(tree):
            self.findings.unseen("runs JVM code that its plan does not show")
        renumbered = json.dumps(self.numbering.tree(json.loads(tree)))
        return [self.text(expression.toString()), renumbered, self.python_functions(expression)]

    def text(self, text: str) -> str:
        self.findings.reads_clock |= bool(sql_text.CLOCK.search(text))
        return self.numbering.text(text)

    def python_functions(self, expression: Any) -> list[object]:
        if "Python" not in expression.toJSON():
            return []
        found: list[object] = [self.python_functions(child) for child in jvm.items(expression.children())]
        if jvm.class_of(expression).startswith("Python"):
            found.append(udfs.code_in_jvm(expression.func(), self.findings))
        return found

    def leaf(self, node: Any, session: Any) -> object:
        kind = jvm.class_of(node)
        if kind in ("LocalRelation", "LogicalRDD"):
            return self.rows(node, session, is_local=kind == "LocalRelation")
        if why := jvm.unwatchable(node):
            self.findings.unseen(why)
            return None
        if kind != "LogicalRelation":
            return None
        relation = node.relation()
        options = session._jvm.scala.collection.JavaConverters.mapAsJavaMap(relation.options())
        how = {key.lower(): options[key] for key in sorted(options) if key.lower() not in ("path", "paths", "basepath")}
        return [relation.fileFormat().getClass().getName(), how, self.files(relation.location())]

    def rows(self, node: Any, session: Any, is_local: bool) -> bytes:
        frame, hasher = jvm.frame_of(node, session), hashlib.sha256()
        for row in frame.collect() if is_local else frame.toLocalIterator(prefetchPartitions=True):
            hasher.update(repr(tuple(row)).encode(errors="surrogatepass"))
        return hasher.digest()

    def files(self, index: Any) -> object:
        findings, urls = self.findings, jvm.roots_of(index)
        roots = [path for path in map(scans.local, urls) if path is not None]
        if len(roots) < len(urls):
            return self.files_on_cluster(index, urls)
        if all(root.startswith(findings.cache.folder + os.sep) for root in roots):
            return scans.look(findings, roots)
        if jvm.class_of(index) != "InMemoryFileIndex":
            return self.named(sorted(urllib.parse.unquote(str(scans.local(one))) for one in index.inputFiles()), roots)
        listed = {str(scans.local(path)): status for path, status in jvm.listed_in(index).items()}
        for path, status in listed.items():
            if not os.path.exists(path) or (os.stat(path).st_size, os.stat(path).st_mtime_ns // 10**6) != status:
                self.outdated(findings.cache.relative(path))
        for root in roots:
            scans.require_finished(findings, root)
        return self.named(sorted(listed), roots)

    def outdated(self, path: str) -> None:
        """Spark goes by the sizes that it listed, and may have cached the rows too."""
        self.findings.unsafe(f"{path} has changed since the DataFrame that reads it was made; make that again")

    def files_on_cluster(self, index: Any, roots: list[str]) -> object:
        digests = scans.look(self.findings, roots)
        if jvm.class_of(index) != "InMemoryFileIndex":
            # A catalog may keep partitions outside the table's folder.
            return [digests, scans.look(self.findings, sorted(map(urllib.parse.unquote, index.inputFiles())))]
        session = sessions.session_of(self.findings)
        now = {path: status[:2] for root in roots for path, status in cluster.listing(session, root).items()}
        listed = jvm.listed_in(index)
        for path in (path for path, status in listed.items() if now.get(path) != status):
            self.outdated(path)
        # Spark reads only the files that were there when it listed them.
        return [digests, len(listed)]

    def named(self, paths: list[str], roots: list[str]) -> object:
        """Names count from their root, for partitions and `input_file_name()`, but Spark's random part does not."""
        base = os.path.commonpath([os.path.dirname(root) for root in roots])
        names = [JOB_ID.sub("", os.path.relpath(path, base)) for path in paths]
        return [json.dumps(names).encode(), scans.look(self.findings, paths)]


def digest_of_rows(frame: Any) -> str:
    """The executors work it out, from each row with its place in its partition."""
    functions = sys.modules["pyspark.sql.functions"]
    numbered = frame.toDF(*(f"c{position}" for position in range(len(frame.columns))))
    row = functions.to_json(functions.struct(functions.monotonically_increasing_id(), "*"), EXACT_JSON)
    hashes = numbered.select(functions.sha2(row, 256).alias("hash"))
    halves = [functions.conv(functions.substring("hash", start, 16), 16, 10) for start in (1, 17)]
    return repr(tuple(hashes.select(*(functions.sum(half.cast("decimal(20)")) for half in halves)).first()))
