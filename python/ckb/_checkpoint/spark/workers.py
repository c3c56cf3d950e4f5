"""Spark keeps its Python workers, and a worker keeps each module as it was when that worker first imported it.

So after a module of the user's is edited, a step gets new workers. Spark starts those for each set of variables in
`SparkContext.environment`, and a variable that stands for the modules' files makes a new set.
"""

import contextlib
import hashlib
import os
import sys
from collections.abc import Iterable
from typing import Any

from ..origins import own_modules
from . import sessions

MARK = "CKB_MODULES"


def edited_since(time: float, module_names: Iterable[str]) -> dict[str, int]:
    """The modules' files that have been written since, with their times. No worker imports the script itself."""
    found = {}
    for name in {*module_names} - {"__main__"}:
        with contextlib.suppress(OSError, TypeError, KeyError):
            path = vars(sys.modules[name])["__file__"]
            if (status := os.stat(path)).st_ctime > time:
                found[path] = status.st_ctime_ns
    return found


def mark_now(session: Any) -> str | None:
    """The mark of workers that have the user's modules as they are on disk."""
    edited = edited_since(session.sparkContext.startTime / 1000, (module.__name__ for module in own_modules()))
    return hashlib.sha256(repr(sorted(edited.items())).encode()).hexdigest() if edited else None


def renew(session: Any) -> None:
    if session and not sessions.is_remote(session) and (mark := mark_now(session)):
        session.sparkContext.environment[MARK] = mark
