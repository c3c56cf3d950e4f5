"""What a step has read and written so far."""

import os

from .. import scans
from ..cache import Part
from ..findings import Findings
from ..ignored import Ignored
from ..origins import is_installed_file
from . import reads

SYSTEM_FOLDERS = ("/dev/", "/proc/", "/sys/", "/etc/", "/usr/share/", "/usr/lib/", "/System/")
# A larger file is data, and no query or settings file.
LARGEST_TEXT = 256 << 10
# Rows that are appended to such a file are data. Any other file that is only appended to is taken for a log.
TABLE_SUFFIXES = (".csv", ".tsv", ".json", ".jsonl", ".ndjson", ".pkl", ".npy", ".gz")


class ReadSet:
    def __init__(self, findings: Findings, ignored: Ignored) -> None:
        self.findings, self.ignored = findings, ignored
        self.parts: dict[str, Part] = {}
        # What it may have read, by path. These count unless it turns out to write them.
        self.possible: dict[str, Part] = {}
        self.written: set[str] = set()
        # The paths that it has made or replaced, as it named them, with the kind of read that checks each.
        self.outputs: dict[str, str] = {}
        self.set_variables: set[str] = set()
        # The logs that it has appended to.
        self.logs: set[str] = set()

    def part(self, kind: str, name: str) -> Part:
        return reads.part(kind, name, self.findings, self.ignored)

    def add(self, kind: str, name: str) -> None:
        if f"{kind} {name}" not in self.parts:
            self.parts[f"{kind} {name}"] = self.part(kind, name)

    def is_data(self, path: str) -> bool:
        full = os.path.abspath(path)
        is_systems = is_installed_file(full) or full.startswith((*SYSTEM_FOLDERS, self.findings.cache.folder + os.sep))
        return not is_systems and not self.ignored.covers_path(full)

    def is_own_making(self, path: str) -> bool:
        full = os.path.abspath(path) if scans.local(path) is not None else path
        while full not in self.written:
            if full == (full := os.path.dirname(full)):
                return False
        return True

    def path(self, kind: str, location: str) -> None:
        path = scans.local(location)
        if path is None and kind != "data":
            self.findings.unseen(f"reads {scans.without_secrets(location)}")
        elif (path is None or self.is_data(path)) and not self.is_own_making(path or location):
            self.add(kind, location if kind == "data" else str(path))

    def possibly(self, kind: str, path: str) -> None:
        """For a path that the code only names, or that a library is given or looks for."""
        is_new = f"file {path}" not in self.parts and self.possible.get(path, ("", ""))[1] not in (
            f"file {path}",
            f"{kind} {path}",
        )
        if is_new and self.is_data(path) and not self.is_own_making(path):
            self.possible[path] = self.part(kind, path)

    def writes(self, location: str) -> None:
        """From here on, a read of it is no input."""
        path = scans.local(location)
        self.written.add(os.path.abspath(path) if path is not None else location)

    def appends(self, path: str) -> None:
        if not self.is_data(path) or self.is_own_making(path):
            return
        if path.lower().endswith(TABLE_SUFFIXES):
            self.findings.unsafe(f"it appends to {path}, which a cached result would not")
        elif not path.lower().endswith(".log"):
            self.logs.add(path)

    def replaces(self, location: str, kind: str = "output") -> None:
        path = scans.local(location)
        # Libraries keep their own caches in hidden folders.
        is_hidden = "/." in os.path.abspath(path or "").removeprefix(self.findings.cache.root)
        if path is None or (self.is_data(path) and not is_hidden):
            self.outputs[path or location] = kind
        if kind == "output" or not os.path.exists(location):
            self.writes(location)

    def removes(self, path: str) -> None:
        if self.is_own_making(path):
            self.outputs.pop(path, None)
        elif self.is_data(path):
            self.outputs[path] = "path"

    def variable(self, name: str) -> None:
        if name not in self.set_variables and not self.ignored.covers_environment(name):
            self.add("env", name)

    def texts(self) -> dict[str, str]:
        """The small files that it has read, by their paths."""
        found = {}
        for kind, _, path in (subject.partition(" ") for subject in self.parts):
            if kind == "file" and os.path.isfile(path) and os.path.getsize(path) <= LARGEST_TEXT:
                found[path] = text_of(path)
        return found

    def all(self) -> list[Part]:
        """It is a doubt if anything that was read has changed since."""
        findings = self.findings
        scanned = {path: state for path, state in findings.scanned.items() if not self.is_own_making(path)}
        now = scans.states(findings, list(scanned))
        moved = {path for path, state in zip(scanned, now, strict=True) if state != scanned[path]}
        unread = {os.path.abspath(path): path for path in self.possible if f"file {path}" not in self.parts}
        # A file that is named, not seen to be read, and changes meanwhile is a log that something else writes.
        for path in sorted(moved - unread.keys()):
            findings.unsafe(f"{findings.cache.relative(path) if os.path.isabs(path) else path} changed while it ran")
        found = [*self.parts.values()]
        found += [
            self.possible[path] for full, path in unread.items() if full not in moved and not self.is_own_making(path)
        ]
        for path, kind in self.outputs.items():
            # What is gone was a temporary file, and what lies in another output counts with that.
            if kind == "path" or scans.local(path) is None or os.path.lexists(path):
                found.append(self.part(kind, path))
        return found


def text_of(path: str) -> str:
    with open(path, encoding="utf-8", errors="replace") as file:
        return file.read()
