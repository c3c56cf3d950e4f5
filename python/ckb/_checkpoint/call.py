"""One call of `checkpoint`: a look for a record that holds, or else a run and a new record."""

import dataclasses
import sys
import time
from typing import Any

from .._errors import Error
from .._worker import tables
from . import effects, results
from .cache import Cache, Part
from .findings import Doubt, Findings, first_line
from .key.recipe import Recipe, Step
from .spark import models
from .watching import reads, recording
from .watching.recording import Recording

MISS: Any = object()
# The causes that this process has given for not caching a step.
explained: set[tuple[str, str]] = set()


class Call:
    def __init__(self, step: Step, cache: Cache, name: str, is_placed: bool, url: str | None) -> None:
        self.step, self.cache, self.name, self.is_placed, self.url = step, cache, name, is_placed, url
        self.findings = Findings(cache)
        self.recipe = Recipe(step, self.findings)
        self.known = self.recipe.parts + ([("setting", "place", {"text": url})] if url else [])

    def result(self, is_forced: bool) -> Any:
        may_hit = not is_forced and self.doubt_in(self.findings) is None
        if may_hit and (value := self.look_up()) is not MISS:
            return value
        with self.cache.lock(self.name, self.known) as path:
            # Another process may have run it while this one waited.
            if may_hit and (value := self.look_up()) is not MISS:
                return value
            return self.run(path, is_forced)

    def doubt_in(self, findings: Findings) -> Doubt | None:
        doubts = [one for one in findings.doubts if not (one.is_unseen and self.step.is_vouched_for)]
        return min(doubts, key=lambda doubt: doubt.is_unseen, default=None)

    def say(self, text: str) -> None:
        print(f"ckb: {self.name}: {text}", file=sys.stderr)

    def look_up(self) -> Any:
        now: dict[str, Part | None] = {}
        for subjects in self.cache.lists_of_reads(self.known):
            now.update({subject: self.read_now(subject) for subject in subjects if subject not in now})
            parts = [part for subject in subjects if (part := now[subject])]
            if len(parts) == len(subjects) and (
                found := self.cache.ask("find", name=self.name, parts=self.known + parts)
            ):
                value = self.take(found, parts)
                if value is not MISS:
                    return value
        return MISS

    def read_now(self, subject: str) -> Part | None:
        """None if it cannot be told. The step then runs, and meets the cause itself."""
        kind, _, name = subject.partition(" ")
        if kind not in reads.KINDS:
            return None
        # What an earlier run read is no part of the next run, unless that reads it too.
        apart = dataclasses.replace(self.findings, doubts=[], scanned={}, udfs=[])
        for field in ("functions", "strings", "names", "attributes", "held"):
            setattr(apart, field, getattr(apart, field).copy())
        part = reads.part(kind, name, apart, self.step.ignored)
        return None if self.doubt_in(apart) else part

    def take(self, found: Any, parts: list[Part]) -> Any:
        details = found["result"]["details"]
        try:
            left = effects.unpack(details["effects"]["packed"])
            if effects.used_elsewhere(left, self.findings) or not results.is_intact(
                details["stored"], self.findings.session
            ):
                return MISS
            value = self.rejoined(self.load(found, {}), details["captured"])
        except Exception as error:
            self.say(
                f"its stored result cannot be loaded, so it runs again ({type(error).__name__}: {first_line(error)})"
            )
            return MISS
        recording.pass_on(parts)
        # A checkpoint that is running this one sees these as it would a run's.
        with recording.paused(False):
            effects.replay(left, self.findings)
        self.conclude(found, found["verdict"] + remark_on(parts))
        return value

    def load(self, found: Any, made: dict[str, Any]) -> Any:
        result = found["result"]
        return results.Reader(found["path"], result["details"]["stored"], self.findings.session, made).read(
            result["form"]
        )

    def captured_in(self, value: Any) -> list[tuple[Any, str]]:
        """The result, or items of it, that are the script's own objects: a change to one is a change to the other."""
        labels = {id(one): label for label, one in self.recipe.fingerprint.variables.items() if is_changeable(one)}
        items = results.items_of(value) if type(value) in (dict, list, tuple) else {}
        places = [(None, value), *((key, item) for key, item in items.items() if type(key) in (str, int))]
        return [(place, labels[id(item)]) for place, item in places if id(item) in labels]

    def rejoined(self, value: Any, captured: list[tuple[Any, str]]) -> Any:
        own = {place: self.recipe.fingerprint.variables[label] for place, label in captured}
        if None in own or not own:
            return own.get(None, value)
        items = {**results.items_of(value), **own}
        return items if isinstance(value, dict) else type(value)(items.values())

    def run(self, path: str, is_forced: bool) -> Any:
        findings, started = self.findings, time.perf_counter()
        with Recording(self.recipe) as watch:
            value = self.step.process()
            with recording.paused():
                writer = results.Writer(path, self.url_for(watch), lambda table: computed(table, watch))
                stored = self.write(writer, value, watch)
        seconds = time.perf_counter() - started
        parts, packed = watch.parts(), ""
        with findings.looking_at(None):
            if what := self.recipe.changed_by_run():
                findings.unsafe(f"it changes {what}, which a cached result would not")
            left = {**effects.of(watch), "has summary": any(map(models.has_summary, writer.models.values()))}
            if what := effects.used_elsewhere(left, findings):
                findings.unsafe(f"the script may use {what}, which a cached result would not leave")
            packed = effects.pack(left, findings)
        if doubt := self.doubt_in(findings):
            parts = [*parts, ("read", f"{reads.DOUBT} {doubt.cause}", {"text": ""})]
        recording.pass_on(parts)
        if stored is None:
            return value
        captured = self.captured_in(value)
        try:
            details = {"stored": stored[1], "effects": {"packed": packed}, "captured": captured}
            run = {"folder": path, "form": stored[0], "seconds": seconds, "is_forced": is_forced, "is_sure": not doubt}
            found = self.cache.ask("commit", name=self.name, parts=self.known + parts, details=details, **run)
            loaded = self.rejoined(self.load(found, writer.models), captured) if writer.is_lazy else value
        except Exception as error:
            self.not_stored(error)
            return value
        if doubt:
            verdict = self.explanation(found["verdict"], doubt)
        else:
            verdict = found["verdict"] + remark_on(parts) + remark_on_logs(watch.read.logs)
        self.conclude(found, verdict)
        return loaded

    def url_for(self, watch: Recording) -> Any:
        return self.url and (lambda: f"{self.url}/{self.cache.ask('key', parts=self.known + watch.parts())}")

    def write(self, writer: results.Writer, value: Any, watch: Recording) -> tuple[str, results.Reading] | None:
        """None if it cannot be stored. The script then gets the value itself, with any error that is in it."""
        try:
            if self.findings.has_accumulator:
                self.findings.unsafe("it uses an accumulator, which a cached result would not add to")
                if not (self.is_placed or self.url):
                    raise Error("it uses an accumulator, which counts each time that its rows are computed")
            stored = writer.write(value)
        except Exception as error:
            if writer.is_lazy and (self.is_placed or self.url):
                # The script has asked for this table to be written, and no work is lost with a lazy one.
                raise
            self.not_stored(error)
            return None
        if self.url and not any("url" in one for one in (stored[1], *stored[1].get("members", {}).values())):
            self.say("only Spark's DataFrames can be kept at a URL, so this result is in the local cache")
        return stored

    def not_stored(self, error: Exception) -> None:
        cause = first_line(error) or type(error).__name__
        place = f"; {self.name} is left as it was" if self.is_placed else ""
        is_new = (self.name, cause) not in explained
        self.say(f"ran, and its result cannot be stored ({cause}){place}" if is_new else "ran")
        explained.add((self.name, cause))

    def explanation(self, verdict: str, doubt: Doubt) -> str:
        time_taken = verdict.partition(" (")[0]
        if (self.name, doubt.cause) in explained:
            return time_taken
        explained.add((self.name, doubt.cause))
        if doubt.is_unseen:
            advice = "pass version=... or depends=[...] to cache it"
            return f"{time_taken} ({doubt.cause}, so ckb cannot see what it reads and runs it every time; {advice})"
        return f"{time_taken} (not cached: {doubt.cause})"

    def conclude(self, found: Any, verdict: str) -> None:
        self.say(verdict)
        warning = self.cache.ask(
            "take", name=self.name, key=found["key"], result=found["result"], is_placed=self.is_placed
        )
        if warning:
            print(warning, file=sys.stderr)


def computed(table: Any, watch: Recording) -> Any:
    library, name = tables.kind_of(table) or ("", "")
    if library == "pyspark":
        with watch.findings.looking_at(None):
            watch.spark.examine(table)
    # The reads of a lazy frame's functions are the step's own.
    with recording.paused(False):
        return table.collect() if name == "LazyFrame" else table


def is_changeable(value: Any) -> bool:
    kind = tables.kind_of(value)
    if kind and (kind[0] == "pyspark" or kind[1] in results.LAZY):
        return False
    return value is not None and type(value) not in (bool, int, float, str, bytes, tuple)


def remark_on(parts: list[Part]) -> str:
    is_dated = any(subject == "clock date" for _, subject, _ in parts)
    return "; it reads the clock, so this result holds for today" if is_dated else ""


def remark_on_logs(logs: set[str]) -> str:
    return f"; nothing will be appended to {min(logs)} while this result serves" if logs else ""
