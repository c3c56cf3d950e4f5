"""The things that a step can read by itself, and what each is right now.

A subject is a kind and a name, such as `file data/a.csv`. Records keep it, so that another process
can ask again.
"""

import ast
import contextlib
import dataclasses
import importlib
import os
import sys
import time
from collections.abc import Callable
from typing import Any

from .. import generators, scans
from ..cache import Part
from ..code import sources
from ..findings import Findings
from ..ignored import Ignored
from ..key import library_state, string_names
from ..key.fingerprint import Fingerprint, combine
from ..spark import reads as spark_reads
from ..spark import sessions

# The kind of read that a doubt is recorded as. No later look agrees with it.
DOUBT = "unwatched"


def part(kind: str, name: str, findings: Findings, ignored: Ignored) -> Part:
    """Adds to `findings` the doubts, code and files that it comes across."""
    # Its own generators and packages are no part of the recipe, so they are keyed here.
    own = dataclasses.replace(
        findings, generators=[], packages=set() if kind in ("module", "table", "function") else findings.packages.copy()
    )
    fingerprint, digest = Fingerprint(own, ignored), b""
    with own.looking_at(None):
        value = KINDS[kind](name, own)
        digest = combine(repr(value).encode()) if isinstance(value, str | bytes) else fingerprint.digest(value)
        if kind in CODE_KINDS:
            versions = own.cache.ask("runtime", python=sys.executable, modules=sorted(own.packages), spark={})
            states = [generators.state_of(generator) for _, generator in own.generators]
            digest = combine(digest, repr([fingerprint.parts(), versions, states]).encode())
    findings.reads_clock |= own.reads_clock
    findings.has_accumulator |= own.has_accumulator
    return "read", f"{kind} {name}", {"digest": digest.hex()}


def file(path: str, findings: Findings) -> str:
    """A file, a folder or a glob, by content."""
    return scans.look(findings, [os.path.abspath(os.path.expanduser(path))])


def output(location: str, findings: Findings) -> str:
    """What the step wrote. A hit does not write it again, so it must still be there."""
    path = scans.local(location)
    return repr(scans.states(findings, [os.path.abspath(path) if path else location])[0]["digest"])


def listing(folder: str, _: Findings) -> str:
    names = os.listdir(folder) if os.path.isdir(folder) else []
    return repr([name for name in sorted(names) if name not in (".ckb", "__pycache__")])


def presence(path: str, _: Findings) -> bytes:
    return bytes([os.path.isfile(path), os.path.isdir(path), os.path.islink(path)])


def size(path: str, _: Findings) -> str:
    return str(os.path.exists(path) and os.path.getsize(path))


def metadata(path: str, _: Findings) -> str:
    found = []
    for stat in (os.stat, os.lstat):
        with contextlib.suppress(OSError, ValueError):
            status = stat(path)
            found.append((status.st_mode, status.st_size, status.st_mtime_ns, status.st_ctime_ns))
    return repr(found)


def link(path: str, _: Findings) -> str:
    return os.readlink(path) if os.path.islink(path) else ""


def generator(package: str, _: Findings) -> str:
    found = generators.global_generators().get(package)
    return "" if found is None or generators.is_unseeded(found) else repr(generators.state_of(found))


def variable(name: str, _: Findings) -> str:
    return repr([name, os.environ.get(name)])


def variable_names(_: str, __: Findings) -> str:
    return repr(sorted(os.environ))


def variables_like(start: str, _: Findings) -> str:
    """Those that a field of a settings class may come from: in any case, and with a nested field after it."""
    return repr(sorted(item for item in os.environ.items() if f"{item[0].lower()}_".startswith(f"{start}_")))


def module(name: str, _: Findings) -> object:
    """One that is imported by a computed name, so that nothing says which of its members are used."""
    # The step meets a failure to import by itself.
    with contextlib.suppress(Exception):
        return importlib.import_module(name)
    return None


def source(subject: str, _: Findings) -> str:
    """The statements of a module's file that give these names, as a worker that imports it would run them."""
    names, _of, module_name = subject.partition(" of ")
    wanted, found = {*names.split(",")}, []
    for statement in sources.tree_of(sources.text_of(str(sys.modules[module_name].__file__))).body:
        if isinstance(statement, ast.FunctionDef | ast.ClassDef):
            is_wanted = statement.name in wanted
        else:
            is_wanted = any(getattr(node, "id", None) in wanted for node in ast.walk(statement))
        if is_wanted:
            found.append([ast.dump(one) for one in without_docstring(statement)])
    return repr(found)


def without_docstring(statement: ast.stmt) -> list[ast.AST]:
    if isinstance(statement, ast.FunctionDef):
        return [statement.args, *statement.decorator_list, *statement.body[ast.get_docstring(statement) is not None :]]
    return [statement]


def frame(name: str, findings: Findings) -> object:
    """A table that a query in a file names."""
    return [scope[found] for scope, found in string_names.variables_in([name], findings, as_text_of_file=True)]


def display(_: str, findings: Findings) -> str:
    """How tables are printed, which matters only to a step that prints one."""
    chosen = [one for one in library_state.options({"pandas", "polars"}) if library_state.is_for_display(one[0])]
    if "polars" in findings.packages:
        chosen += importlib.import_module("polars").Config.state(if_set=True).items()
    return repr(chosen)


def clock(_: str, findings: Findings) -> str:
    dates: list[object] = [time.localtime()[:3], time.gmtime()[:3]]
    if findings.session or "pyspark" in findings.packages:
        # The session has a time zone of its own.
        dates.append(sessions.session_of(findings).sql("SELECT current_date()").first()[0])
    return repr(dates)


KINDS: dict[str, Callable[[str, Findings], Any]] = {
    "file": file,
    "output": output,
    "listing": listing,
    "path": presence,
    "size": size,
    "metadata": metadata,
    "link": link,
    "generator": generator,
    "env": variable,
    "env-names": variable_names,
    "env-like": variables_like,
    "module": module,
    "source": source,
    "frame": frame,
    "display": display,
    "clock": clock,
    **spark_reads.KINDS,
}
# What these give may hold code.
CODE_KINDS = ("module", "table", "function", "frame")
