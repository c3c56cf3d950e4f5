"""`checkpoint()`: a step of a script, run only when something that it depends on has changed.

Its key has two halves. The code of `process` and the values that it captures are known before it
runs. What it reads by itself is known only afterwards, so a record lists those reads, and a hit
needs each of them to be as it was.
"""

import dis
import os
import sys
import time
from collections.abc import Callable
from types import FrameType
from typing import Any, TypeVar, cast

from .._errors import Error
from . import reads, results, watch
from .cache import Cache, Part
from .fingerprint import Fingerprint

Table = TypeVar("Table")


def checkpoint(
    process: Callable[[], Table], file: str | os.PathLike[str] | None = None, *, version: object = None
) -> Table:
    """Returns the table that `process()` gives, from the cache if nothing it depends on has changed.

    A Spark DataFrame comes back as a lazy read of stored Parquet, and a pandas, polars or Arrow
    table as the same type. With `file`, the Parquet folder is also placed at that path.
    If `file` is a URL, such as `hdfs://...`, a Spark result is kept below it and nowhere else.

    `version` stands for what ckb cannot fingerprint, such as a database: change it when that changes.
    """
    if not callable(process):
        raise Error(f"checkpoint takes a function, not a {type(process).__name__}; write checkpoint(lambda: ...)")
    place, url = path_or_url(file)
    with watch.paused():
        cache = Cache.current()
        name = cache.relative(place) if place else assigned_name(sys._getframe(1)) or getattr(process, "__name__", "")
        name = url or (name if place or name.isidentifier() else "unnamed")
        fingerprint = Fingerprint(cache, version)
        known = fingerprint.of_process(process) + ([("setting", "place", {"text": url})] if url else [])
        found = look_up(cache, name, known, fingerprint)
        if found is None:
            with cache.lock(name, known) as folder:
                found = look_up(cache, name, known, fingerprint) or run(
                    cache, name, process, known, fingerprint, folder, url
                )
        print(f"ckb: {name}: {found['verdict']}", file=sys.stderr)
        if warning := cache.ask("take", name=name, key=found["key"], result=found["result"], is_placed=bool(place)):
            print(warning, file=sys.stderr)
        return cast(Table, results.load(found["path"], found["result"]["details"], fingerprint.session))


def path_or_url(file: str | os.PathLike[str] | None) -> tuple[str | None, str | None]:
    path = None if file is None else os.fspath(file).removeprefix("file://").removeprefix("file:")
    if path and "://" in path:
        if ":" in path.split("/")[2].rpartition("@")[0]:
            raise Error("the URL of a checkpoint is recorded, so it may not hold credentials")
        return None, path.rstrip("/")
    return os.path.abspath(os.path.expanduser(path)) if path else None, None


def assigned_name(caller: FrameType) -> str | None:
    """`cheapest`, for `cheapest = checkpoint(...)`. It only labels the result."""
    later = (one for one in dis.get_instructions(caller.f_code) if one.offset > caller.f_lasti)
    following = next((one for one in later if one.opname not in ("CALL", "EXTENDED_ARG")), None)
    if following is None or not following.opname.startswith("STORE_") or following.opname == "STORE_SUBSCR":
        return None
    return str(following.argval[0] if isinstance(following.argval, tuple) else following.argval)


def look_up(cache: Cache, name: str, known: list[Part], fingerprint: Fingerprint) -> Any:
    now: dict[str, Part] = {}
    for subjects in cache.lists_of_reads(known):
        now.update({subject: reads.part(subject, fingerprint) for subject in subjects if subject not in now})
        parts = [now[subject] for subject in subjects]
        found = cache.ask("find", name=name, parts=known + parts)
        if found and results.is_intact(found["result"]["details"], fingerprint.session):
            # A checkpoint that is running this one depends on the same things.
            watch.pass_on(parts)
            return with_remark(found, parts)
    return None


def run(
    cache: Cache,
    name: str,
    process: Callable[[], Any],
    known: list[Part],
    fingerprint: Fingerprint,
    folder: str,
    url: str | None,
) -> Any:
    started = time.perf_counter()
    with watch.Recording(fingerprint) as recording:
        table = process()
        recording.examine(table)
        with watch.paused():
            key = url and cache.ask("key", parts=known + recording.parts())
        reading = results.store(table, folder, url and f"{url}/{key}")
    parts = recording.parts()
    fingerprint.session = getattr(table, "sparkSession", None) if reading["library"] == "pyspark" else None
    seconds = time.perf_counter() - started
    found = cache.ask("commit", name=name, parts=known + parts, folder=folder, reading=reading, seconds=seconds)
    return with_remark(found, parts)


def with_remark(found: Any, parts: list[Part]) -> Any:
    subjects = [subject for _, subject, _ in parts]
    if why := next((one.removeprefix("unwatched ") for one in subjects if one.startswith("unwatched ")), None):
        found["verdict"] = (
            f"{found['verdict'].partition(' (')[0]} (it {why}, so ckb cannot see what it reads and runs it every time;"
            " pass version=... to cache it)"
        )
    elif "clock date" in subjects:
        found["verdict"] += "; it reads the clock, so this result holds for today"
    return found
