"""`checkpoint()`: a step of a script, run only when something that it depends on has changed.

Its key has two halves. The code of `process` and the values that it captures are known before it
runs. What it reads by itself is known only afterwards, so a record lists those reads, and a hit
needs each of them to be as it was.
"""

import dis
import os
import sys
from collections.abc import Callable, Iterable, Iterator
from types import FrameType
from typing import Any, TypeVar, cast

from .._errors import Error
from .cache import Cache
from .call import Call
from .ignored import Ignored
from .key.recipe import Step
from .watching import recording

Result = TypeVar("Result")


def checkpoint(
    process: Callable[[], Result],
    file: str | os.PathLike[str] | None = None,
    *,
    version: object = None,
    depends: Iterable[Any] | None = None,
    ignore: Iterable[Any] = (),
    force: bool = False,
) -> Result:
    """Returns what `process()` gives, from the cache if nothing it depends on has changed.

    A Spark DataFrame comes back as a lazy read of stored Parquet, and anything else as it was returned.
    With `file`, the stored result is also placed at that path. If `file` is a URL, such as `hdfs://...`,
    a Spark result is kept below it and nowhere else.

    Where ckb cannot see all that `process` depends on, it runs it every time, and says why. `depends`
    lists values and paths that stand for what it cannot see, and `version` is one such value.
    `ignore` lists variables, objects and paths to leave out of the key. `force` runs it in any case.
    """
    if not callable(process):
        raise Error(f"checkpoint takes a function, not a {type(process).__name__}; write checkpoint(lambda: ...)")
    place, url = path_or_url(file)
    step = Step(process, version, None if depends is None else as_list(depends), Ignored(as_list(ignore)))
    with recording.paused():
        cache = Cache.current()
        name = cache.relative(place) if place else assigned_name(sys._getframe(1)) or getattr(process, "__name__", "")
        name = url or (name if place or name.isidentifier() else "unnamed")
        return cast(Result, Call(step, cache, name, bool(place), url).result(force))


def as_list(items: Any) -> list[Any]:
    """One path or value may be given by itself."""
    if isinstance(items, set | frozenset):
        return sorted(items, key=repr)
    return list(items) if isinstance(items, list | tuple | Iterator) else [items]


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
    following = next((one for one in later if one.opname not in ("CALL", "EXTENDED_ARG", "UNPACK_SEQUENCE")), None)
    if following is None or not following.opname.startswith("STORE_") or following.opname == "STORE_SUBSCR":
        return None
    return str(following.argval[0] if isinstance(following.argval, tuple) else following.argval)
