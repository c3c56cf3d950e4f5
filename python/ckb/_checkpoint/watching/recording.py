"""Records what a step reads while it runs. `hooks` does the noticing."""

import contextlib
import operator
import os
import re
import sys
import threading
from collections.abc import Iterator
from typing import Any

from .. import generators, printing
from ..cache import Part
from ..code import references
from ..key import string_names
from ..key.recipe import Recipe
from ..spark import sessions, workers
from ..spark.recording import SparkRecording
from . import clock, hooks, native, process_hooks, shipped
from .read_set import ReadSet
from .reads import DOUBT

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
    """Calls the method `event` of every open recording.

    An outer checkpoint needs it. For one in another thread it is a read too many, which costs at most a run.
    """
    if recordings and not getattr(state, "is_paused", False):
        with paused():
            for recording in recordings.copy():
                with recording.findings.looking_at(None):
                    operator.attrgetter(event)(recording)(*details)


def pass_on(parts: list[Part]) -> None:
    """A checkpoint that is running this one depends on the same things. It watches the generators by itself."""
    for recording in recordings.copy():
        for part in parts:
            kind, _, name = part[1].partition(" ")
            if kind == DOUBT:
                recording.findings.unsafe(name)
            elif kind == "output":
                recording.read.replaces(name)
            elif kind != "generator":
                recording.read.parts.setdefault(part[1], part)


class Recording:
    def __init__(self, recipe: Recipe) -> None:
        self.recipe, self.findings = recipe, recipe.findings
        self.read = ReadSet(self.findings, recipe.step.ignored)
        self.references: list[references.Reference] = []
        # The variables of the environment that libraries have looked up, with what each was then.
        self.library_variables: dict[str, str | None] = {}
        # The state of each global generator at the start, and the read of it, until the step seeds it.
        self.generators: dict[str, tuple[Any, Part]] = {}
        self.seeded: set[str] = set()
        self.start_date: Part | None = None
        self.stack = contextlib.ExitStack()

    def __enter__(self) -> "Recording":
        findings = self.findings
        with contextlib.ExitStack() as stack:
            self.printed = stack.enter_context(printing.captured())
            with findings.looking_at(None):
                self.prepare()
            self.spark = SparkRecording(self.read)
            stack.enter_context(hooks.installed(findings.packages, notice))
            with findings.looking_at(None):
                self.spark.begin()
                names = [
                    name.removeprefix("package ") for name, _ in self.recipe.runtime if name.startswith("package ")
                ]
                stack.enter_context(native.watched(findings, self.references, names, notice))
            stack.enter_context(paused(False))
            self.stack = stack.pop_all()
        recordings.append(self)
        return self

    def __exit__(self, *_: object) -> None:
        recordings.remove(self)
        self.stack.close()

    def prepare(self) -> None:
        findings = self.findings
        self.references = [found for function in findings.functions for found in references.references_of(function)]
        # Native code and UDFs read unseen, so a file that is only named counts as well.
        texts = {text for text in findings.strings if len(text) < 4096 and "\0" not in text}
        quoted = {inner for text in findings.strings for inner in re.findall(r"""['"]([^'"\n\0]+)['"]""", text)}
        absent = [text for text in texts if PATH_LIKE.fullmatch(text) and not os.path.isdir(text)]
        for text in {*hooks.files_among(texts | quoted), *absent}:
            self.read.possibly("file", text)
        # What a memo answers is not read again, and so would not be recorded.
        for memo in findings.memos:
            memo.cache_clear()
        for package, generator in generators.global_generators().items():
            self.generators[package] = generators.state_of(generator), self.read.part("generator", package)
        self.start_date = self.read.part("clock", "date")
        if "pyspark" in findings.packages:
            workers.renew(sessions.session_of(findings))

    def unseen(self, why: str) -> None:
        self.findings.unseen(why)

    def starts_thread(self, thread: threading.Thread) -> None:
        if threading.current_thread() in self.printed.threads:
            self.printed.threads.add(thread)

    def entries(self, folder: str) -> None:
        """`DirEntry.stat` is native, so the code's mention of it has to do."""
        if "stat" in self.findings.names and os.path.isdir(folder):
            for name in sorted({*os.listdir(folder)} - {".ckb", "__pycache__"}):
                self.read.path("metadata", os.path.join(folder, name))

    def looks_for(self, path: str) -> None:
        """Libraries look at many paths for their own ends. One in the project may be a file of settings."""
        full = os.path.abspath(path)
        if full.startswith(self.findings.cache.root + os.sep) and not os.path.isdir(full):
            self.read.possibly("path", os.path.relpath(full))

    def database(self, path: str) -> None:
        """SQLite keeps its newest rows in a second file, which merely opening it may make."""
        self.read.path("file", path)
        self.read.path("file", f"{path}-wal")
        self.read.writes(f"{path}-wal")

    def library_variable(self, name: str) -> None:
        if name not in self.read.set_variables:
            self.library_variables.setdefault(name, os.environ.get(name))

    def sets_variable(self, name: str) -> None:
        # As `load_dotenv` does, which leaves alone a variable that is set.
        if name in self.library_variables:
            self.read.variable(name)
        self.read.set_variables.add(name)

    def settings_field(self, name: str) -> None:
        if not self.recipe.step.ignored.covers_environment(name.upper()):
            self.read.add("env-like", name.lower())

    def seeds(self, package: str) -> None:
        """From here on, the state that the generator started in does not matter."""
        self.note_draws(package)
        self.seeded.add(package)
        self.generators.pop(package, None)

    def note_draws(self, package: str) -> None:
        if package in self.generators and (package in self.findings.packages or generators.is_of_interest(package)):
            before, part = self.generators[package]
            if generators.state_of(generators.global_generators()[package]) != before:
                self.read.parts[part[1]] = part

    def imports(self, module: str) -> None:
        if module == "__main__":
            self.unseen("looks up its own code by a computed name")
        elif module.partition(".")[0] not in {*sys.stdlib_module_names, *self.findings.packages}:
            self.read.add("module", module)

    def runs_file(self, path: str) -> None:
        cache = self.findings.cache
        self.read.path("file", cache.relative(path) if os.getcwd() == cache.root else path)

    def ships_to_pool(self, task: Any) -> None:
        self.ships(task, "a worker process", process_hooks.START_TIME)
        # A forked worker draws from a copy of numpy's generator, and this process's own stands still.
        if "numpy" in self.generators:
            self.read.parts.setdefault("generator numpy", self.generators["numpy"][1])

    def ships_to_spark(self, task: Any, mark: str | None = None, is_new: bool = True) -> None:
        session, since = self.spark.session, None
        if session is None or sessions.is_remote(session):
            since = process_hooks.START_TIME
        elif (session.sparkContext.environment.get(workers.MARK) if is_new else mark) != workers.mark_now(session):
            since = session.sparkContext.startTime / 1000
        self.ships(task, "a UDF", since)

    def ships(self, task: Any, where: str, since: float | None) -> None:
        """With `since`, the workers may have imported the user's modules at any time from then on."""
        survey = shipped.Survey(self.findings, task)
        found = survey.findings
        self.findings.has_accumulator |= found.has_accumulator
        if survey.readers:
            self.unseen(f"uses `{min(survey.readers)}` in {where}")
        for path in {*hooks.files_among(found.strings), *survey.files}:
            self.read.possibly("file", path)
        for name in survey.environment:
            self.read.variable(name)
        # A worker imports a module from its file, and knows nothing of what the script has done to it.
        names = found.names | {function.__qualname__.partition(".")[0] for function in found.functions}
        for module in sorted(found.own_modules - {"__main__"}):
            if str(getattr(sys.modules.get(module), "__file__", "")).endswith(".py"):
                self.read.add("source", f"{','.join(sorted(names & vars(sys.modules[module]).keys()))} of {module}")
        for path in workers.edited_since(since, found.own_modules) if since is not None else ():
            path = self.findings.cache.relative(path)
            self.findings.unsafe(f"{path} has been edited, and {where} may still run the old one; restart Python")

    def parts(self) -> list[Part]:
        """All that it has read. This adds the doubts that show only now."""
        findings = self.findings
        with findings.looking_at(None):
            for package in self.generators:
                self.note_draws(package)
            self.names_in_files()
            self.spark.finish()
            while findings.udfs:
                self.ships_to_spark(*findings.udfs.pop(), is_new=False)
            self.unwatchable_in_code()
            if self.start_date and (findings.reads_clock or clock.is_read(findings, self.references)):
                self.read.parts["clock date"] = self.start_date
            return self.read.all()
        return []

    def names_in_files(self) -> None:
        """A query or a settings file names variables, as a string in the code does."""
        texts = list(self.read.texts().values())
        for _, name in list(string_names.variables_in(texts, self.findings, as_text_of_file=True)):
            self.read.add("frame", name)
        if self.library_variables:
            pattern = r"\$\{?(?:[\w.]+:)?(\w+)"
            named = {name for text in (*texts, *self.findings.strings) for name in re.findall(pattern, text)}
            for name in sorted(named | (self.findings.strings & self.library_variables.keys())):
                self.read.variable(name)

    def unwatchable_in_code(self) -> None:
        for found in self.references:
            name = f"{found.module}.{found.name}"
            is_computed = found.use and not hasattr(next(iter(getattr(found.use, "args", ())), None), "kind")
            if name == "sys.modules" or (name == "builtins.__import__" and is_computed):
                self.unseen("looks up a module by a computed name")
            elif name in ("sys.stdin", "builtins.input", "fileinput.input"):
                self.unseen("reads its standard input")
