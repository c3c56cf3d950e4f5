"""All of a key that is known before the step runs, and whether the run has changed any of it."""

import contextlib
import os
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from .. import generators, scans
from ..cache import Part
from ..code import attached
from ..findings import Findings
from ..ignored import Ignored
from ..spark import sessions
from . import annotations, library_state, string_names
from .fingerprint import Fingerprint, combine

# Raise it whenever an earlier record could be wrong, or lacks something that a hit needs.
KIND = "checkpoint 3"


@dataclass
class Step:
    """The arguments of a call of `checkpoint`."""

    process: Any
    version: object
    depends: list[Any] | None
    ignored: Ignored

    @property
    def is_vouched_for(self) -> bool:
        """Whether the user has said what stands for the things that ckb cannot see."""
        return self.version is not None or self.depends is not None


class Recipe:
    def __init__(self, step: Step, findings: Findings) -> None:
        self.step, self.findings = step, findings
        self.fingerprint = fingerprint = Fingerprint(findings, step.ignored)
        add_code_and_values(fingerprint, step.process)
        with findings.looking_at(None):
            self.add_declared()
            self.add_state_of_libraries()
            self.add_attached_code()
        self.options = state_of_process(findings)
        for number, (variable, generator) in enumerate(findings.generators, 1):
            state = repr(generators.state_of(generator)).encode()
            fingerprint.add("code", f"state of random generator {number}, in {variable},", combine(state))
        self.spark_settings: dict[str, str] = {}
        with findings.looking_at(None):
            if "pyspark" in findings.packages and (session := sessions.session_of(findings)):
                self.spark_settings = sessions.settings(session)
        modules = sorted(findings.packages)
        self.runtime = findings.cache.ask("runtime", python=sys.executable, modules=modules, spark=self.spark_settings)
        self.parts: list[Part] = [
            *fingerprint.parts(),
            ("setting", "kind", {"text": KIND}),
            *(("runtime", name, {"text": text}) for name, text in self.runtime),
        ]

    def add_declared(self) -> None:
        fingerprint, findings = self.fingerprint, self.findings
        if self.step.version is not None:
            fingerprint.add("setting", "version", fingerprint.digest(self.step.version), self.step.version)
        if self.step.depends is not None:
            fingerprint.add("setting", "depends", fingerprint.digest(len(self.step.depends)))
        for position, item in enumerate(self.step.depends or ()):
            path: str | None
            if isinstance(item, os.PathLike):
                item = findings.cache.relative(os.path.abspath(os.path.expanduser(item)))
                path = os.path.join(findings.cache.root, item)
            else:
                path = item if isinstance(item, str) and item and "\0" not in item and len(item) < 4096 else None
            fingerprint.add("setting", f"depends[{position}]", fingerprint.digest(item), item)
            if path is None or (scans.local(path) is None and not sessions.session_of(findings)):
                continue
            place = os.path.abspath(os.path.expanduser(local)) if (local := scans.local(path)) else path
            if (content := scans.look(findings, [place])) != "[null]":
                fingerprint.add("setting", f"file {scans.without_secrets(item)}", combine(content.encode()))

    def add_state_of_libraries(self) -> None:
        fingerprint, findings = self.fingerprint, self.findings
        chosen = [one for one in library_state.options(findings.packages) if not library_state.is_for_display(one[0])]
        for label, value in [*chosen, *library_state.assignments(findings)]:
            with findings.looking_at(label):
                fingerprint.add("setting", label, fingerprint.digest(value), value)
        if findings.attributes & {"parse_args", "parse_known_args"}:
            fingerprint.add("setting", "command line", fingerprint.digest(sys.argv[1:]))

    def add_attached_code(self) -> None:
        fingerprint, findings = self.fingerprint, self.findings
        places, tried = attached.namespaces(), set[str]()
        while names := {*findings.names, *filter(str.isidentifier, findings.strings)} - tried:
            tried |= names
            for label, member in sorted(attached.members_named(names, places), key=lambda found: found[0]):
                with findings.looking_at(label):
                    fingerprint.add("code", f"attribute {label}", fingerprint.digest(member))

    def changed_by_run(self) -> str | None:
        """Something that the step has changed, which a hit would leave as it was."""
        again = Fingerprint(Findings(self.findings.cache), self.step.ignored, self.fingerprint.spark)
        with uncached(self.findings.lazy_attributes):
            add_code_and_values(again, self.step.process)
        before = self.fingerprint.facts
        changed = [name for (topic, name), facts in again.facts.items() if facts.keys() - before.get((topic, name), {})]
        if changed:
            return f"`{min(changed, key=lambda name: (not name.startswith('variable'), name)).rpartition(' ')[2]}`"
        options = state_of_process(self.findings)
        return min(
            (name for name in {*options, *self.options} if options.get(name) != self.options.get(name)), default=None
        )


def add_code_and_values(fingerprint: Fingerprint, process: Any) -> None:
    findings = fingerprint.findings
    fingerprint.add_process(process)
    # What these bring in may name more.
    count = -1
    while count != (count := len(findings.strings) + len(findings.functions) + len(fingerprint.classes)):
        with findings.looking_at(None):
            for scope, name in list(string_names.variables_in(list(findings.strings), findings)):
                fingerprint.add_global(scope, name)
            for kind in fingerprint.classes.copy() if "__subclasses__" in findings.names else ():
                children: list[type] = type.__subclasses__(kind) if kind is not object else []
                fingerprint.add("code", "subclasses", fingerprint.all(kind, *filter(attached.holds_own_code, children)))
            for function in findings.functions.copy():
                if findings.names & annotations.READERS:
                    fingerprint.add("code", "annotations", fingerprint.digest(hints := annotations.of(function)))
                    fingerprint.add_names_in_hints(hints, function.__globals__)
                if findings.names & {"__doc__", "getdoc"}:
                    fingerprint.add("code", "docstrings", fingerprint.all(function.__name__, function.__doc__))


def state_of_process(findings: Findings) -> dict[str, str]:
    """What a step may change for the code after it, other than variables, by the name that a message gives it."""
    state = {f"the option {name}": repr(value) for name, value in library_state.options(findings.packages)}
    state["the working folder"] = os.getcwd()
    if figures := getattr(sys.modules.get("matplotlib._pylab_helpers"), "Gcf", None):
        drawn = [
            [len(axes.get_children()) for axes in one.canvas.figure.axes] for one in figures.get_all_fig_managers()
        ]
        state.update({"a figure that stays open": repr(drawn)} if drawn else {})
    return state


@contextlib.contextmanager
def uncached(attributes: list[tuple[dict[str, Any], str]]) -> Iterator[None]:
    """A cached property that gets its value is no change, since it would get it again."""
    values = [(members, name, members.pop(name)) for members, name in attributes if name in members]
    try:
        yield
    finally:
        for members, name, value in values:
            members[name] = value
