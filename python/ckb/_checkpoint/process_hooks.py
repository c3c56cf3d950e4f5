"""Notices work that leaves this process: programs, pools and Spark's Python workers."""

import os
import sys
from typing import Any

from . import callers
from .stand_ins import Notice, stand_in

PROGRAM_EVENTS = ("subprocess.Popen", "os.system", "os.posix_spawn", "os.spawn", "os.exec")
POOL_METHODS = ("apply_async", "_map_async", "imap", "imap_unordered")
EXECUTORS = ("concurrent.futures.process", "joblib.externals.loky.process_executor", "loky.process_executor")


def audit(event: str, details: tuple[Any, ...], notice: Notice) -> None:
    if event in PROGRAM_EVENTS and not callers.is_asking_about_the_machine():
        program = details[1 if event == "os.spawn" else 0]
        # A command line may hold a password, so only its first word is kept.
        words = os.fsdecode(program).split() if isinstance(program, str | bytes | os.PathLike) else []
        name = os.path.basename(words[0]) if words and "=" not in words[0] else "a program"
        notice("unwatched", f"starts `{name}`")
    elif event in ("os.fork", "os.forkpty") and not callers.is_pools_own():
        notice("unwatched", "forks")
    elif event == "ctypes.dlopen" and callers.is_direct_use_of("ctypes"):
        notice("unwatched", "calls native code through ctypes")


def install(packages: set[str], notice: Notice) -> None:
    def task(arguments: tuple[Any, ...], options: dict[str, Any]) -> None:
        if not isinstance(arguments[0], sys.modules["multiprocessing.pool"].ThreadPool):
            notice("ships", [arguments[1:], options], "a worker process")

    def process(arguments: tuple[Any, ...], _: dict[str, Any]) -> None:
        notice("ships", [type(arguments[0]), vars(arguments[0])], "a worker process")

    standard = {"multiprocessing", "concurrent", *packages}
    for name in POOL_METHODS:
        stand_in(standard, "multiprocessing.pool", f"Pool.{name}", task)
    for module in EXECUTORS:
        stand_in(standard, module, "ProcessPoolExecutor.submit", task)
    stand_in(standard, "multiprocessing.process", "BaseProcess.start", process)
    stand_in(
        (), "pyspark.serializers", "CloudPickleSerializer.dumps", lambda sent, _: notice("ships", sent[1:], "a UDF")
    )
