"""What a step does besides giving its result, and that a hit does again in its place.

That is what it prints, the state of the random generators that it drew from, and the variables and Spark settings that
it sets. A view or a function that it leaves in Spark's session cannot be made again, so there is a hit only if nothing
else uses it.
"""

import ast
import base64
import hashlib
import importlib
import json
import os
import re
import sys
import zlib
from typing import Any

from . import generators
from .code import sources
from .findings import Findings
from .spark import sessions
from .spark.hooks import DROP_METHODS, VIEW_METHODS
from .watching.read_set import text_of
from .watching.recording import Recording

# They are kept in the record, packed.
LARGEST = 4 << 20
HARMLESS_VALUE = re.compile(r"(?i)-?\d{0,6}|true|false")
# By kind, how other code would use what a step has left, and the methods that make one anew.
LEFTOVERS = {
    "view": (
        r"(?is)^(global_temp\.)?`?NAME`?\Z"
        r"|(\b(from|join|table|view|into|describe)\s|\bfrom\s.*,)\s*(global_temp\.)?`?NAME\b(?![./])",
        VIEW_METHODS,
    ),
    "function": (r"(?i)^NAME$|\bNAME\s*\(", ("register",)),
}

Effects = dict[str, Any]


def of(recording: Recording) -> Effects:
    findings, spark = recording.findings, recording.spark
    drawn = [package for package in generators.global_generators() if f"generator {package}" in recording.read.parts]
    shared = {package: generators.global_generators().get(package) for package in {*drawn, *recording.seeded}}
    texts = recording.read.texts() if recording.read.set_variables or spark.settings else {}
    return {
        "printed": "".join(recording.printed.pieces),
        "generators": [generators.state_of(generator) for _, generator in findings.generators],
        "global generators": {
            package: generators.state_of(generator)
            for package, generator in shared.items()
            if generator is not None and not generators.is_unseeded(generator)
        },
        "variables": {
            name: kept(os.environ.get(name), f"the variable `{name}` of the environment", findings, texts)
            for name in recording.read.set_variables
            if not recording.read.ignored.covers_environment(name)
        },
        "settings": {
            name: kept(value, f"Spark's setting `{name}`", findings, texts)
            for name, value in settings_among(spark.settings, spark.session).items()
        },
        "view": sorted(name for name in spark.views if is_view(spark.session, name)),
        "function": sorted(spark.functions),
    }


def settings_among(names: set[str], session: Any) -> dict[str, str | None]:
    chosen = dict(session.sql("SET").collect()) if names else {}
    return {name: session.conf.get(name) if name in chosen else None for name in names}


def is_view(session: Any, name: str) -> bool:
    with sessions.probing():
        return any(session.catalog.tableExists(f"{prefix}`{name}`") for prefix in ("", "global_temp."))
    return False


def kept(value: str | None, what: str, findings: Findings, texts: dict[str, str]) -> Any:
    """A value may be a password, so a record only says where it stands: in the step's code, or in a file."""
    if value is None or HARMLESS_VALUE.fullmatch(value):
        return value
    if value in findings.strings:
        return {"string": digest(value)}
    for path, text in texts.items():
        if (start := text.find(value)) >= 0:
            return {"file": path, "start": start, "end": start + len(value)}
    findings.unsafe(f"it changes {what}, which a cached result would not")
    return None


def recalled(value: Any, findings: Findings) -> str | None:
    if not isinstance(value, dict):
        return None if value is None else str(value)
    if "file" in value:
        return text_of(value["file"])[value["start"] : value["end"]]
    return next(text for text in findings.strings if digest(text) == value["string"])


def digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="surrogatepass")).hexdigest()


def pack(effects: Effects, findings: Findings) -> str:
    packed = base64.b64encode(zlib.compress(json.dumps(effects).encode())).decode()
    if len(packed) > LARGEST:
        findings.unsafe("it prints too much to be printed again from the cache")
        return ""
    return packed


def unpack(packed: str) -> Effects:
    effects: Effects = json.loads(zlib.decompress(base64.b64decode(packed)))
    return effects


def used_elsewhere(effects: Effects, findings: Findings) -> str | None:
    """What the rest of the script may use of the things that only a real run leaves."""
    if not (effects["view"] or effects["function"] or effects.get("has summary")):
        return None
    for _, nodes in sources.rest_of_script(findings.functions):
        if effects.get("has summary") and any(getattr(node, "attr", "").endswith("ummary") for node in nodes):
            return "the training summary of its model"
        for kind, (pattern, makers) in LEFTOVERS.items():
            for name in effects[kind]:
                if not is_made_in(nodes, name, makers) and is_used_in(nodes, name, pattern):
                    return f"the {kind} `{name}` that it leaves in Spark"
    return None


def is_made_in(nodes: list[ast.AST], name: str, makers: tuple[str, ...]) -> bool:
    """The top level may make it at any point, so only a function is taken to use its own."""
    calls = [node for node in nodes if isinstance(node, ast.Call) and getattr(node.func, "attr", None) in makers]
    is_function = not isinstance(nodes[0], ast.Module)
    return is_function and any(str(getattr(call.args[0], "value", "")).lower() == name for call in calls if call.args)


def is_used_in(nodes: list[ast.AST], name: str, pattern: str) -> bool:
    """Dropping a view is no use of it, since that works whether it is there or not."""
    calls = [node for node in nodes if isinstance(node, ast.Call)]
    dropped = {one for call in calls if getattr(call.func, "attr", None) in DROP_METHODS for one in call.args}
    texts = [node.value for node in nodes if isinstance(node, ast.Constant) and node not in dropped]
    return any(re.search(pattern.replace("NAME", re.escape(name)), text) for text in texts if isinstance(text, str))


def replay(effects: Effects, findings: Findings) -> None:
    for (_, generator), state in zip(findings.generators, effects["generators"], strict=True):
        generators.set_state(generator, state)
    for package, state in effects["global generators"].items():
        importlib.import_module(generators.MODULES[package])
        generators.set_state(generators.global_generators()[package], state)
    for name, value in effects["variables"].items():
        if (text := recalled(value, findings)) is None:
            os.environ.pop(name, None)
        else:
            os.environ[name] = text
    if (effects["settings"] or effects["view"]) and (session := sessions.session_of(findings)):
        for name, value in effects["settings"].items():
            text = recalled(value, findings)
            session.conf.unset(name) if text is None else session.conf.set(name, text)
    if effects["printed"]:
        sys.stdout.write(effects["printed"])
