"""A plan of Spark Connect, which is a protobuf message that the server has yet to resolve."""

import os
import re
from typing import Any

from .. import scans
from ..findings import Findings
from . import sql_text, udfs
from .numbering import Numbering

ON_THE_SERVER = ("NamedTable", "SQL", "CachedRemoteRelation", "Catalog", "ScalarScalaUDF", "JavaUDF", "MlRelation")


def describe(message: Any, findings: Findings, numbering: Numbering) -> list[object]:
    kind = message.DESCRIPTOR.name
    if kind in ON_THE_SERVER:
        findings.unseen("reads tables that only the Spark Connect server can see")
        return [message.SerializeToString(deterministic=True)]
    if kind == "DataSource":
        return describe_source(message, findings)
    found: list[object] = [kind]
    for field, value in message.ListFields():
        if field.name == "origin":
            continue
        if field.name == "plan_id":
            value = numbering.number("plan", value)
        elif field.name == "command":
            value = udfs.code_in(value, findings)
        elif field.name in ("function_name", "expression") and isinstance(value, str):
            findings.reads_clock |= bool(sql_text.CLOCK.search(value + "()"))
        if hasattr(value, "items"):
            value = sorted(value.items())
        elif field.message_type:
            value = [
                describe(item, findings, numbering) for item in ([value] if hasattr(value, "ListFields") else value)
            ]
        elif hasattr(value, "MergeFrom"):
            value = [numbering.text(item) if "Lambda" in kind else item for item in value]
        found.append((field.name, value))
    return found


def describe_source(message: Any, findings: Findings) -> list[object]:
    given = [*message.paths, *([message.options["path"]] if "path" in message.options else [])]
    paths = [scans.local(path) or path for path in given]
    if not paths or not all(os.path.isabs(path) or "://" in path for path in paths):
        findings.unseen("reads data that is at no absolute path or URL")
        return [message.SerializeToString(deterministic=True)]
    content = scans.look(findings, [re.sub(r"\\(.)", r"\1", path) for path in paths])
    return [message.format, message.schema, sorted(message.options.items()), content]
