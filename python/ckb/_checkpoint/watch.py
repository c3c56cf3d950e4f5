"""Records what a process reads while it runs. `hooks` does the noticing."""

import contextlib
import os
import re
import threading
from collections.abc import Iterator
from typing import Any

from .._errors import Error
from . import hooks, plans, reads
from .cache import Part
from .fingerprint import Fingerprint
from .origins import is_installed_file

SYSTEM_FOLDERS = ("/dev/", "/proc/", "/sys/", "/etc/", "/usr/share/", "/usr/lib/", "/System/")
# A name with an extension, or with a folder. Any other string counts only if such a file exists.
PATH_LIKE = re.compile(r"[^\s:*?<>|{}]*(/[\w.-]+|\w\.[A-Za-z]\w{0,7})")
SQL_NAME = re.compile(r"(?:`[^`]+`|[^\W\d]\w*)(?:\.(?:`[^`]+`|\w+))*")
SQL_KEYWORDS = {
    "select",
    "from",
    "where",
    "group",
    "order",
    "by",
    "as",
    "and",
    "or",
    "on",
    "join",
    "with",
    "not",
    "null",
}

recordings: list["Recording"] = []
state = threading.local()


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
        self.words: set[str] = set()
        self.refusal: Error | None = None
        self.stack = contextlib.ExitStack()

    def __enter__(self) -> "Recording":
        # Native code and UDFs read unseen, so a file that is only named counts as well.
        texts = self.fingerprint.strings
        quoted = {inner for text in texts for inner in re.findall(r"""['"]([^'"\n]+)['"]""", text)}
        for text in texts | quoted:
            if (
                "\0" not in text
                and not os.path.isdir(text)
                and (os.path.isfile(text) or PATH_LIKE.fullmatch(text))
                and self.is_data(text)
            ):
                self.named[text] = reads.part(f"file {text}", self.fingerprint)
        self.stack.enter_context(hooks.installed(self.fingerprint.packages, notice))
        self.stack.enter_context(paused(False))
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

    def defines_view(self, name: str) -> None:
        self.own_views.add(name.strip("`").lower())

    def table(self, name: str) -> None:
        if name.rpartition(".")[2].strip("`").lower() not in self.own_views:
            self.add("table", name)

    def sql(self, session: Any, text: str) -> None:
        """Any name in the text that is a table counts, which at worst is one too many."""
        self.fingerprint.session = self.fingerprint.session or session
        self.words.add(text)
        if re.search(r"(?i)\b(current_(date|timestamp|time)|(now|curdate)\s*\()", text):
            self.unseen("asks Spark for the time")
        for name in dict.fromkeys(SQL_NAME.findall(text)):
            source, _, path = name.partition(".")
            if path.startswith("`") and source.lower() in (
                "parquet",
                "csv",
                "json",
                "orc",
                "text",
                "avro",
                "xml",
                "binaryfile",
                "delta",
            ):
                self.path("data", path.strip("`"))
            elif name.lower() not in SQL_KEYWORDS and is_table(session, name):
                self.table(name)
        for name in re.findall(
            r"(?i)\bcreate\s+(?:or\s+replace\s+)?(?:global\s+)?temp\w*\s+view\s+(`[^`]+`|\w+)", text
        ):
            self.defines_view(name)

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

    def parts(self) -> list[Part]:
        """Raises if anything that was read has changed since."""
        if self.refusal:
            raise self.refusal
        self.names_in_expressions()
        scanned = {
            path: state for path, state in self.fingerprint.plans.scanned.items() if not self.is_own_making(path)
        }
        now = self.fingerprint.cache.ask("look", paths=list(scanned))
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
        """SQL text, in `expr` or `where` too, can call registered functions and read views."""
        session = self.fingerprint.session
        texts = [text for text in {*self.words, *self.fingerprint.strings} if "(" in text]
        if session is None or not texts:
            return
        called = {name.lower() for text in texts for name in re.findall(r"(\w+)`?\s*\(", text)}
        for (name,) in session.sql("SHOW USER FUNCTIONS").collect():
            if name.rpartition(".")[2].lower() in called:
                self.add("function", name.rpartition(".")[2])
        for text in texts:
            if text not in self.words and re.search(r"(?i)\(\s*select\b", text):
                self.sql(session, text)


def is_table(session: Any, name: str) -> bool:
    try:
        return bool(session.catalog.tableExists(name))
    except Exception:
        # It is no valid name of a table.
        return False
