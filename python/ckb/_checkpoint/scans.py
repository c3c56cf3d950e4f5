"""The content of files and folders, here or on a cluster, as it goes into a key."""

import json
import re
from typing import Any

from .findings import Findings
from .spark import cluster, sessions


def local(location: str) -> str | None:
    """The path, unless it is a URL of another machine."""
    path = re.sub(r"^file:(//)?", "", location)
    return None if re.match(r"\w+:/", path) else path


def without_secrets(location: str) -> str:
    return location.rpartition("@")[2].partition("?")[0]


def states(findings: Findings, paths: list[str]) -> list[Any]:
    """For each file, folder or glob: a digest of its content, and a stamp that changes with any write."""
    on_disk = [local(path) for path in paths if local(path) is not None]
    here = iter(findings.cache.ask("look", paths=on_disk) if on_disk else ())
    return [next(here) if local(path) is not None else state_on_cluster(findings, path) for path in paths]


def state_on_cluster(findings: Findings, url: str) -> dict[str, str | None]:
    session = sessions.session_of(findings)
    files = cluster.listing(session, url) if session else None
    if files is None or any(time <= 0 for _, time, _ in files.values()):
        findings.unseen(f"reads {without_secrets(url)}")
        return {"digest": None}
    if any("/_temporary/" in name.removeprefix(url) for name in files):
        findings.unsafe(f"Spark is still writing {without_secrets(url)}, or failed to finish it")
    stamp = cluster.digest_of(files)
    return {"digest": cluster.contents.get(stamp, stamp), "stamp": stamp}


def look(findings: Findings, paths: list[str]) -> str:
    """Stands for their content, and notes their state, so that a write while the step runs is noticed."""
    found = states(findings, paths)
    for path, state in zip(paths, found, strict=True):
        findings.scanned.setdefault(path, state)
    return json.dumps([state["digest"] for state in found])


def require_finished(findings: Findings, path: str) -> None:
    if cause := findings.cache.ask("unfinished", path=path):
        findings.unsafe(cause)
