"""Records what a process reads while it runs. `hooks` does the noticing."""

import contextlib
import fnmatch
import json
import os
import re
import sys
import threading
from collections.abc import Iterator
from typing import Any

from .._errors import Error
from . import calls, generators, hooks, library_readers, plans, reads, shipped, sql_text
from .cache import Part
from .fingerprint import Fingerprint, combine
from .origins import is_installed_file

SYSTEM_FOLDERS = ("/dev/", "/proc/", "/sys/", "/etc/", "/usr/share/", "/usr/lib/", "/System/")
# A name with an extension, or with a folder. Any other string counts only if such a file exists.
PATH_LIKE = re.compile(r"[^\s:*?<>|{}]*(/[\w.-]+|\w\.[A-Za-z]\w{0,7})")

recordings: list["Recording"] = []
state = threading.local()
# A forked worker would mix its questions into its parent's talk with the cache.
os.register_at_fork(after_in_child=recordings.clear)


@contextlib.contextmanager
def paused(is_paused: bool = True) -> Iterator[None]:
    """What ckb itself reads is nobody's input."""
    before, state.is_paused = getattr(state, "is_paused", False), is_paused
    try:
        yield
    finally:
        state.is_paused = before


def notice(event: str, *details: Any) -> None:
    """Every open recording hears of it: an outer one rightly, and another thread's at the cost of a run."""
    if recordings and not getattr(state, "is_paused", False):
        with paused():
            for recording in recordings.copy():
                getattr(recording, event)(*details)


def pass_on(parts: list[Part]) -> None:
    for recording in recordings.copy():
        recording.read.update({part[1]: part for part in parts if part[1] not in recording.read})


class Recording:
    def __init__(self, fingerprint: Fingerprint) -> None:
        self.fingerprint = fingerprint
        self.read: dict[str, Part] = {}
        self.named: dict[str, Part] = {}
        self.written: set[str] = set()
        self.own_views: set[str] = set()
        self.own_settings: set[str] = set()
        self.queries: set[str] = set()
        self.expressions: set[str] = set()
        # The state of each random generator at the start, and what of it counts.
        self.generators: dict[str, tuple[bytes, bytes]] = {}
        self.refusal: Error | None = None
        self.stack = contextlib.ExitStack()

    def __enter__(self) -> "Recording":
        # Native code and UDFs read unseen, so a file that is only named counts as well.
        texts = self.fingerprint.strings
        quoted = {inner for text in texts for inner in re.findall(r"""['"]([^'"\n]+)['"]""", text)}
        absent = [text for text in texts if "\0" not in text and PATH_LIKE.fullmatch(text) and not os.path.isdir(text)]
        for text in {*hooks.files_among(texts | quoted), *absent}:
            if self.is_data(text):
                self.named[text] = reads.part(f"file {text}", self.fingerprint)
        # What a memo answers is not read again, and so would not be recorded.
        for memo in self.fingerprint.memos:
            memo.cache_clear()
        with contextlib.ExitStack() as stack:
            for name in stack.enter_context(hooks.installed(self.fingerprint, notice)):
                self.unseen(f"holds {name} in a value, where its calls cannot be watched")
            # Packages draw from Python's generator for their own ends, such as the pause before a retry.
            for name in ("numpy", *({"random"} & self.fingerprint.packages)):
                self.generators[name] = generators.state(name), generators.chosen_state(name)
            stack.enter_context(paused(False))
            self.stack = stack.pop_all()
        recordings.append(self)
        return self

    def __exit__(self, *_: object) -> None:
        recordings.remove(self)
        self.stack.close()

    def is_data(self, path: str) -> bool:
        full = os.path.abspath(path)
        return not (
            is_installed_file(full) or full.startswith((*SYSTEM_FOLDERS, self.fingerprint.cache.folder + os.sep))
        )

    def is_own_making(self, path: str) -> bool:
        full = os.path.abspath(path)
        return any(full == made or full.startswith(made + os.sep) for made in self.written)

    def add(self, kind: str, name: str) -> None:
        subject = f"{kind} {name}"
        if subject not in self.read:
            with self.refusing():
                self.read[subject] = "read", subject, {"digest": reads.KINDS[kind](name, self.fingerprint).hex()}

    @contextlib.contextmanager
    def refusing(self) -> Iterator[None]:
        """The process may catch the error, and must not be cached if it does."""
        try:
            with self.fingerprint.tolerating("`process`"):
                yield
        except Error as error:
            self.refusal = error
            raise

    def path(self, kind: str, path: str) -> None:
        local = plans.local(path)
        if local is None and kind != "data":
            self.unseen(f"reads {path.rpartition('@')[2].partition('?')[0]}")
        elif local is None or (self.is_data(local) and not self.is_own_making(local)):
            self.add(kind, path if kind == "data" else str(local))

    def entries(self, folder: str) -> None:
        """`DirEntry.stat` is native, so the code's mention of it has to do."""
        if "stat" in self.fingerprint.names and os.path.isdir(folder):
            for name in sorted({*os.listdir(folder)} - {".ckb", "__pycache__"}):
                self.path("metadata", os.path.join(folder, name))

    def seeds(self, name: str) -> None:
        """From here on, the state that the generator started in does not matter."""
        if name in self.generators:
            before, chosen = self.generators.pop(name)
            if generators.state(name) != before:
                self.read[f"generator {name}"] = "read", f"generator {name}", {"digest": combine(chosen).hex()}

    def database(self, path: str) -> None:
        """SQLite keeps its newest rows in a second file, which merely opening it may make."""
        self.path("file", path)
        self.path("file", f"{path}-wal")
        self.writes(f"{path}-wal")

    def writes(self, path: str) -> None:
        self.written.add(os.path.abspath(plans.local(path) or path))

    def variable(self, name: str) -> None:
        self.add("env", name)

    def unseen(self, why: str) -> None:
        with self.refusing():
            self.fingerprint.unseen(why)

    def unwatched(self, why: str) -> None:
        """For what often reads nothing at all, where an error would stop a sound script."""
        if self.fingerprint.version is None:
            self.add("unwatched", why)

    def ships(self, task: Any, where: str) -> None:
        survey = shipped.Survey(self.fingerprint, task)
        if survey.readers:
            self.unwatched(f"uses `{min(survey.readers)}` in {where}")
        for path in hooks.files_among(survey.strings - self.named.keys()):
            self.path("file", path)
        for name in filter(str.isidentifier, survey.strings) if survey.names & {"environ", "getenv"} else ():
            self.variable(name)
        # A forked worker draws from a copy of numpy's generator, and this process's own stands still.
        if where != "a UDF" and "numpy" in self.generators:
            self.add("generator", "numpy")

    def passes(self, path: str) -> None:
        """The library may as well be about to write it."""
        if f"file {path}" not in self.read and self.is_data(path) and not self.is_own_making(path):
            self.named.setdefault(path, reads.part(f"file {path}", self.fingerprint))

    def imports(self, module: str) -> None:
        if module == "__main__":
            self.unwatched("looks up its own code by a computed name")
        elif module.partition(".")[0] not in {*sys.stdlib_module_names, *self.fingerprint.packages}:
            self.add("module", module)

    def runs_file(self, path: str) -> None:
        self.path("file", self.fingerprint.cache.relative(path) if os.getcwd() == self.fingerprint.cache.root else path)

    def unwatchable_in_code(self) -> None:
        for label in self.fingerprint.unknown_settings:
            self.unwatched(f"follows a call of `{label}` with a local value")
        for udf in self.fingerprint.udfs.copy():
            self.ships(udf, "a UDF")
        for name in library_readers.native_classes(self.fingerprint):
            self.unwatched(f"reads with the native class `{name}`")
        for function in self.fingerprint.functions:
            if self.fingerprint.version is None and calls.reads_clock(function):
                self.add("clock", "date")
            for use in calls.uses(function.__code__):
                is_computed = use.arguments is not None and len(use.arguments) > len(use.constants)
                if use.names[:2] == ("sys", "modules") or (use.names == ("__import__",) and is_computed):
                    self.unwatched("looks up a module by a computed name")

    def defines_view(self, name: str) -> None:
        self.own_views.add(name.strip("`").lower())

    def is_own_view(self, name: str) -> bool:
        return name.replace("`", "").lower().removeprefix("global_temp.") in self.own_views

    def table(self, name: str) -> None:
        if not self.is_own_view(name):
            self.add("table", name)

    def catalog(self, method: str, arguments: tuple[Any, ...], options: dict[str, Any]) -> None:
        if not (method == "tableExists" and len(arguments) == 1 and not options and self.is_own_view(arguments[0])):
            self.add("catalog", f"{method} {json.dumps([arguments, options], default=str)}")

    def defines_setting(self, name: str) -> None:
        self.own_settings.add(name)

    def setting(self, name: str) -> None:
        if name not in self.own_settings:
            self.add("conf", name)

    def context_setting(self, name: str) -> None:
        if self.fingerprint.session or plans.active_session():
            self.add("context-conf", name)

    def source(self, name: str) -> None:
        if (name := name.lower()) not in sql_text.FILE_FORMATS:
            self.unseen("reads a JDBC table" if "jdbc" in name else f"reads a source of the format `{name}`")

    def expression(self, text: str) -> None:
        self.expressions.add(text)

    def substituted(self, session: Any, text: str) -> str:
        """The text with the values that Spark will put in it, which may be the names of tables."""
        for prefix, name in sql_text.substitutions(text):
            if prefix == "system":
                self.unseen("reads a property of Spark's JVM")
            elif prefix == "env":
                self.variable(name)
            else:
                self.setting(name)
            value = os.environ.get(name) if prefix == "env" else session.conf.get(name, None)
            if value is not None:
                text = text.replace(f"${{{prefix}:{name}}}" if prefix else f"${{{name}}}", value)
        return text

    def sql(self, session: Any, text: str) -> None:
        """Any name in the text that is a table counts, which at worst is one too many."""
        self.fingerprint.session = self.fingerprint.session or session
        text = self.substituted(session, text)
        self.queries.add(text)
        code = sql_text.without_comments(text)
        if sql_text.CLOCK.search(code):
            self.unseen("asks Spark for the time")
        if sql_text.INQUIRY.fullmatch(code):
            self.add("query", code.strip())
        if source := sql_text.SOURCE.match(code):
            self.source(source[1])
            for _, location in sql_text.LOCATION.findall(code):
                self.path("data", location)
        for name in sql_text.names(text):
            format_name, _, path = name.partition(".")
            if path.startswith("`") and format_name.lower() in (*sql_text.FILE_FORMATS, "delta"):
                self.path("data", path.strip("`"))
            elif is_table(session, name):
                self.table(name)
        self.session_variables(session, sql_text.words(text))
        for name in sql_text.NEW_VIEW.findall(code):
            self.defines_view(name)

    def session_variables(self, session: Any, words: set[str]) -> None:
        for name in sorted(variables_among(session, words)):
            self.add("sql-variable", name)

    def examine(self, result: Any) -> None:
        """Checks a Spark result before it is computed, for what no hook has seen."""
        if (
            not type(result).__module__.startswith("pyspark.sql")
            or plans.is_remote(result)
            or not hasattr(result, "_jdf")
        ):
            return
        with paused():
            plan = result._jdf.queryExecution().analyzed()
            for node in plans.nodes_of(plan):
                if clock := plans.CLOCKS.search(node.verboseString(plans.ALL_FIELDS)):
                    self.unseen(f"uses {clock[1]}()")
                if node.children().isEmpty() and (why := plans.unwatchable(node)):
                    self.unseen(why)
                for root in plans.roots_of(node):
                    if not self.has_scanned(plans.local(root) or root):
                        self.path("data", root)

    def has_scanned(self, root: str) -> bool:
        return any(
            f"{path}/".startswith(f"{root}/") or f"{root}/".startswith(f"{path}/") or fnmatch.fnmatchcase(root, path)
            for path in self.fingerprint.plans.scanned
        )

    def parts(self) -> list[Part]:
        """Raises if anything that was read has changed since."""
        if self.refusal:
            raise self.refusal
        for name in list(self.generators):
            self.seeds(name)
        self.names_in_expressions()
        self.unwatchable_in_code()
        scanned = {
            path: state for path, state in self.fingerprint.plans.scanned.items() if not self.is_own_making(path)
        }
        now = self.fingerprint.plans.states(list(scanned))
        moved = [path for path, state in zip(scanned, now, strict=True) if state != scanned[path]]
        only_named = {os.path.abspath(path): path for path in self.named if f"file {path}" not in self.read}
        # A file that is named, not seen to be read, and changes meanwhile is a log that something else writes.
        if changed := [path for path in moved if path not in only_named]:
            raise Error(f"{changed[0]} changed while the checkpoint ran, so nothing was stored; run it again")
        named = [
            self.named[path] for full, path in only_named.items() if full not in moved and not self.is_own_making(path)
        ]
        return [*self.read.values(), *named]

    def names_in_expressions(self) -> None:
        """SQL text, in `expr` or `where` too, can call registered functions, and read views and variables."""
        session = self.fingerprint.session or (plans.active_session() if self.expressions else None)
        if session is None:
            return
        for text in sorted({*self.expressions, *self.fingerprint.strings} - self.queries):
            if re.search(r"(?i)\(\s*(select|with|from|table)\b", sql_text.without_comments(text)):
                self.sql(session, text)
        texts = {self.substituted(session, text) for text in self.expressions}
        self.session_variables(session, {word for text in texts for word in sql_text.words(text)})
        texts |= self.queries | {text for text in self.fingerprint.strings if "(" in text}
        called = {name for text in texts for name in sql_text.called(text)}
        for (name,) in session.sql("SHOW USER FUNCTIONS").collect() if called else ():
            if (name := name.rpartition(".")[2].strip("`")).lower() in called:
                self.add("function", name)


def is_table(session: Any, name: str) -> bool:
    # It may be no valid name of a table.
    with reads.probing():
        return bool(session.catalog.tableExists(name))
    return False


def variables_among(session: Any, words: set[str]) -> set[str]:
    # Most sessions have none, which saves a query for each word.
    with reads.probing():
        if (
            session.version < "3.6"
            or session._jsparkSession.sessionState().catalogManager().tempVariableManager().isEmpty()
        ):
            return set()
    return {word for word in words if not word.isdigit() and reads.value_of_variable(session, word)}
