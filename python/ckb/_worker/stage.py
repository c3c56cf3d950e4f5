"""One stage, in a child of the warm parent."""

import atexit
import contextlib
import gc
import importlib
import inspect
import io
import os
import re
import sys
import threading
import traceback
import warnings
from collections.abc import Mapping
from typing import Any, NoReturn

from . import (
    arguments,
    config_hook,
    import_hook,
    results,
    spark,
    spark_files,
    spark_models,
    spark_pandas,
    spark_tables,
    tables,
    threads,
    watch,
)
from .channel import Channel
from .errors import Mismatch, StorageNote
from .shelf import Shelf, top
from .spark_errors import without_java_stack

WORKER_FOLDER = os.path.dirname(__file__)
# The form of a result, and its metrics if it is a dict that was pickled.
Stored = tuple[str, dict[str, Any] | None]


def run(channel: Channel, request: dict[str, Any], shelf: Shelf) -> NoReturn:
    """Never returns, since the caller's frames are the parent's."""
    try:
        own = os.getpid()
        ending: dict[str, Any]
        os.setsid()
        if request["watch"] and (listener := watch.install(request["watch"])) is not None:
            channel.send_descriptor(listener)
            os.close(listener)
        # Nothing runs until ckb knows the session, so that it can always be killed.
        channel.send(started=own)
        channel.receive()
        try:
            enter(request)
            if request["watch"]:
                config_hook.program = ""
                import_hook.install(config_hook)
                shelf.forget(request["own_modules"])
                shelf.put_away(keep=[top(module) for module, _ in request["preload"]])
            before = set(sys.modules)
            ending = {"done": call(channel, request)}
            if os.getpid() == own:
                channel.send(imported=imported_on_demand(before))
                shelf.touch_taken(request["folder"])
        except BaseException as error:
            if request["debug"]:
                debug(error)
            ending = {"failed": describe(error, request["folder"])}
        if os.getpid() == own:
            shut_down(request["own_modules"])
            channel.send(**ending)
    finally:
        os._exit(0)


def enter(request: dict[str, Any]) -> None:
    os.chdir(request["folder"])
    os.environ["PWD"] = request["folder"]
    os.environ.update(request["environment"])
    sys.argv = [request["module"]]
    sys.path[:0] = [os.path.normpath(os.path.join(request["folder"], folder)) for folder in request["folders"]]
    sys.pycache_prefix = os.environ.get("PYTHONPYCACHEPREFIX")
    # The private copies are thrown away, and the packages are imported already.
    sys.dont_write_bytecode = sys.dont_write_bytecode or (bool(request["preload"]) and not sys.pycache_prefix)
    for name in [name for name in sys.modules if name.partition(".")[0] in request["own_modules"]]:
        del sys.modules[name]
    threads.resize(request["threads"])
    # The standard library's generator is seeded anew by the fork itself.
    for module in ("numpy.random", "torch"):
        if module in sys.modules:
            sys.modules[module].seed()


def call(channel: Channel, request: dict[str, Any]) -> list[Stored]:
    """Returns what was stored for each out, which is nothing if the function wrote them itself."""
    spark_models.working_folder = request["scratch"]
    if request["spark"] is None:
        return call_function(channel, request, None)
    # The session comes first, since a module may make UDFs and columns as it is imported.
    with spark.session(request["spark"], request["scratch"]) as session:
        if (query := request["spark"]["query"]) is None:
            return call_function(channel, request, session)
        views = {view: arguments.spark_frame(name, session, channel, member) for view, name, member in query["tables"]}
        return [store(channel, request, 0, spark.query(session, query, views))]


def call_function(channel: Channel, request: dict[str, Any], session: Any) -> list[Stored]:
    function = getattr(importlib.import_module(request["module"]), request["function"])
    values = {
        argument["name"]: arguments.load(argument, function, channel, session) for argument in request["arguments"]
    }
    positional = [values.pop(name) for name in request["positional"]]
    result = function(*positional, **values)
    if inspect.iscoroutine(result):
        import asyncio

        result = asyncio.run(result)
    if request["takes_out"]:
        return []
    items = results.items_of(result, [out["member"] for out in request["outs"]])
    return [store(channel, request, position, item) for position, item in enumerate(items)]


def store(channel: Channel, request: dict[str, Any], position: int, result: Any) -> Stored:
    path = os.path.join(request["scratch"], f"result-{position}")
    result = spark_pandas.to_spark(result)
    if isinstance(result, Mapping) and any(spark_pandas.shape_of(type(value)) for value in result.values()):
        result = {name: spark_pandas.to_spark(value) for name, value in result.items()}
    if (prefix := (request["spark"] or {}).get("store")) and tables.kind_of(result) == tables.SPARK_FRAME:
        url, digest = spark_tables.keep(result, prefix)
        with open(path + ".parquet", "x") as file:
            file.write(digest)
        channel.send(kept=url)
        return "table", None
    if tables.kind_of(result) == tables.SPARK_FRAME:
        channel.send(is_unordered=spark_tables.is_unordered(result))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", StorageNote)
        form = results.store(result, path, request["outs"][position]["as_pickle"], request["own_modules"])
    for note in caught:
        if note.category is StorageNote:
            channel.send(note=str(note.message))
    return form, (results.scalars_of(result) or None) if form.endswith("pickle") else None


def imported_on_demand(before: set[str]) -> list[str]:
    """The parts of preloaded packages that those loaded only when they were first used."""
    return [name for name in list(sys.modules) if name not in before and name.partition(".")[0] in before]


def shut_down(own_modules: list[str]) -> None:
    """What the interpreter does at exit, less the slow teardown of installed packages."""
    threading._shutdown()  # type: ignore[attr-defined]
    atexit._run_exitfuncs()
    # A file that the stage left open in a global is closed, and so written, when that is dropped.
    for name, module in list(sys.modules.items()):
        if name.partition(".")[0] in own_modules:
            getattr(module, "__dict__", {}).clear()
    gc.collect()
    # Only what the stage made is listed, the rest being frozen. Text is flushed before its bytes.
    files = [found for found in gc.get_objects() if issubclass(type(found), io.IOBase)]
    for file in sorted(files, key=lambda file: not isinstance(file, io.TextIOBase)):
        with contextlib.suppress(Exception):
            file.flush()


def debug(error: BaseException) -> None:
    if isinstance(error, Exception) and not isinstance(error, Mismatch) and type(error).__name__ != "BdbQuit":
        summary = traceback.TracebackException.from_exception(error)
        hide_worker(summary)
        print("".join(summary.format()), end="", file=sys.stderr)
        with contextlib.suppress(BaseException):
            importlib.import_module("pdb").post_mortem(error.__traceback__)


def describe(error: BaseException, folder: str) -> dict[str, Any]:
    summary = traceback.TracebackException.from_exception(error)
    hide_worker(summary)
    text = without_java_stack("".join(summary.format())).replace(f"file:{folder}/", "").replace(f"{folder}/", "")
    said = [
        line.strip()
        for line in without_java_stack(str(error)).replace(f"file:{folder}/", "").replace(f"{folder}/", "").splitlines()
        if line.strip()
    ]
    # An error in a UDF is its traceback, and one in the JVM starts with the name of the call.
    line = {"PythonException": -1, "Py4JJavaError": 1}.get(type(error).__name__, 0)
    cause = f"{type(error).__name__}: {said[min(line, len(said) - 1)].lstrip(': ')}" if said else type(error).__name__
    if isinstance(error, Mismatch):
        cause, text = str(error), ""
    elif isinstance(error, SystemExit):
        cause = f"it called sys.exit({error.code!r}) instead of returning"
    elif type(error).__name__ == "BdbQuit":
        cause = "it stopped in the debugger, which has the terminal only under `ckb build STAGE --debug`"
    elif isinstance(error, MemoryError):
        cause = "it ran out of memory"
    cause = spark_files.explained(cause)
    missing = error.name if isinstance(error, ModuleNotFoundError) else None
    return {"cause": cause, "traceback": text, "missing": missing, "python": sys.executable}


def hide_worker(summary: traceback.TracebackException) -> None:
    hidden = (WORKER_FOLDER, "<frozen importlib", os.path.dirname(importlib.__file__) + os.sep)
    summary.stack[:] = [
        frame
        for frame in summary.stack
        if not frame.filename.startswith(hidden) and not re.search("/(pyspark|py4j|grpc)/", frame.filename)
    ]
    for other in (summary.__cause__, summary.__context__, *(getattr(summary, "exceptions", None) or ())):
        if other is not None:
            hide_worker(other)
