"""Records what a step asks of Spark, and what it leaves in the session. `hooks` does the noticing."""

import fnmatch
import json
import os
import re
from typing import Any

from .. import scans
from ..watching.read_set import ReadSet
from . import cached, jvm, reads, sessions, sql_text


class SparkRecording:
    def __init__(self, read: ReadSet) -> None:
        self.read, self.findings = read, read.findings
        # What the step has put in the session itself.
        self.views: set[str] = set()
        self.functions: set[str] = set()
        self.settings: set[str] = set()
        self.queries: set[str] = set()
        self.expressions: set[str] = set()
        self.outdated: set[str] = set()

    def begin(self) -> None:
        if "pyspark" in self.findings.packages:
            self.outdated = cached.outdated_roots(self.session)

    @property
    def session(self) -> Any:
        return sessions.session_of(self.findings)

    def defines_view(self, name: str) -> None:
        self.views.add(name.strip("`").lower())

    def defines_function(self, name: str) -> None:
        self.functions.add(name.strip("`").lower())

    def is_own_view(self, name: str) -> bool:
        return name.replace("`", "").lower().removeprefix("global_temp.") in self.views

    def drops_view(self, name: str) -> None:
        if not self.is_own_view(name):
            self.changes(f"the view `{name}`")

    def changes(self, what: str) -> None:
        self.findings.unsafe(f"it changes {what}, which a cached result would not")

    def table(self, name: str) -> None:
        if not self.is_own_view(name):
            self.read.add("table", name)

    def catalog(self, method: str, arguments: tuple[Any, ...], options: dict[str, Any]) -> None:
        if not (method == "tableExists" and len(arguments) == 1 and not options and self.is_own_view(arguments[0])):
            self.read.add("catalog", f"{method} {json.dumps([arguments, options], default=str)}")

    def defines_setting(self, name: str) -> None:
        self.settings.add(name)

    def setting(self, name: str) -> None:
        if name not in self.settings:
            self.read.add("conf", name)

    def context_setting(self, name: str) -> None:
        if self.session:
            self.read.add("context-conf", name)

    def source(self, name: str) -> None:
        if (name := name.lower()) not in sql_text.FILE_FORMATS:
            self.findings.unseen("reads a JDBC table" if "jdbc" in name else f"reads a source of the format `{name}`")

    def expression(self, text: str) -> None:
        self.expressions.add(text)

    def substituted(self, text: str) -> str:
        """The text with the values that Spark will put in it, which may be the names of tables."""
        for prefix, name in sql_text.substitutions(text):
            if prefix == "system":
                self.findings.unseen("reads a property of Spark's JVM")
            elif prefix == "env":
                self.read.variable(name)
            else:
                self.setting(name)
            value = os.environ.get(name) if prefix == "env" else self.session.conf.get(name, None)
            if value is not None:
                text = text.replace(f"${{{prefix}:{name}}}" if prefix else f"${{{name}}}", value)
        return text

    def sql(self, session: Any, text: str) -> None:
        """Any name in the text that is a table counts, which at worst is one too many."""
        self.findings.session = self.findings.session or session
        text = self.substituted(text)
        self.queries.add(text)
        code = sql_text.without_comments(text)
        self.findings.reads_clock |= bool(sql_text.CLOCK.search(code))
        if sql_text.INQUIRY.fullmatch(code):
            self.read.add("query", code.strip())
        elif setting := sql_text.NEW_SETTING.match(code):
            self.defines_setting(setting[1])
        elif dropped := sql_text.DROPPED_VIEW.match(code):
            self.drops_view(dropped[1])
        elif sql_text.CHANGE.match(code):
            self.changes("a table or the session with SQL")
        if source := sql_text.SOURCE.match(code):
            self.source(source[1])
            for _, location in sql_text.LOCATION.findall(code):
                self.read.path("data", location)
        for name in sql_text.NEW_VIEW.findall(code):
            self.defines_view(name)
        for name in sql_text.NEW_FUNCTION.findall(code):
            self.defines_function(name)
        for name in sql_text.names(text):
            format_name, _, path = name.partition(".")
            if path.startswith("`") and format_name.lower() in (*sql_text.FILE_FORMATS, "delta"):
                self.read.path("data", path.strip("`"))
            elif is_table(session, name):
                self.table(name)
        self.session_variables(sql_text.words(text))

    def session_variables(self, words: set[str]) -> None:
        # Most sessions have none, which saves a query for each word.
        with sessions.probing():
            if self.session.version < "3.6":
                return
            if self.session._jsparkSession.sessionState().catalogManager().tempVariableManager().isEmpty():
                return
        for word in sorted(words):
            if not word.isdigit() and reads.session_variable(word, self.findings):
                self.read.add("sql-variable", word)

    def examine(self, frame: Any) -> None:
        """Checks a result before it is computed, for what no hook has seen."""
        self.findings.session = frame.sparkSession
        if sessions.is_remote(frame):
            return
        for node in jvm.nodes_of(jvm.analyzed(frame)):
            if node.children().isEmpty() and (why := jvm.unwatchable(node)):
                self.findings.unseen(why)
            for root in jvm.roots_of(node.relation().location()) if jvm.is_file_scan(node) else ():
                if not self.has_scanned(scans.local(root) or root):
                    self.read.path("data", root)

    def has_scanned(self, root: str) -> bool:
        return any(
            f"{path}/".startswith(f"{root}/") or f"{root}/".startswith(f"{path}/") or fnmatch.fnmatchcase(root, path)
            for path in self.findings.scanned
        )

    def finish(self) -> None:
        if self.session is None or not (self.expressions or "pyspark" in self.findings.packages):
            return
        self.names_in_expressions()
        if root := next(filter(self.has_scanned, sorted(self.outdated)), None):
            path = self.findings.cache.relative(root) if os.path.isabs(root) else scans.without_secrets(root)
            self.findings.unsafe(f"Spark has cached rows of {path} from before it changed; `unpersist()` those")
        if self.findings.attributes & {"_jvm", "_jsc", "_jdf", "_gateway"} and "log4j" not in self.findings.attributes:
            self.findings.unseen("calls Spark's JVM directly")

    def names_in_expressions(self) -> None:
        """SQL text, in `expr` or `where` too, can call registered functions, and read views and variables."""
        strings = self.findings.strings
        for text in sorted({*self.expressions, *strings} - self.queries):
            is_subquery = re.search(r"(?i)\(\s*(select|with|from|table)\b", sql_text.without_comments(text))
            if is_subquery and not any(text in query for query in self.queries):
                self.sql(self.session, f"SELECT {text}")
        texts = {self.substituted(text) for text in self.expressions}
        self.findings.reads_clock |= any(sql_text.CLOCK.search(text) for text in texts)
        self.session_variables({word for text in texts for word in sql_text.words(text)})
        texts |= self.queries | {text for text in strings if "(" in text}
        called = {name for text in texts for name in sql_text.called(text)} - self.functions
        for (name,) in self.session.sql("SHOW USER FUNCTIONS").collect() if called else ():
            if (name := name.rpartition(".")[2].strip("`")).lower() in called:
                self.read.add("function", name)


def is_table(session: Any, name: str) -> bool:
    # It may be no valid name of a table.
    with sessions.probing():
        return bool(session.catalog.tableExists(name))
    return False
