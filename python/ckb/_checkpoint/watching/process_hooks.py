"""Notices work that leaves this process: programs, pools and Spark's Python workers."""

import contextlib
import os
import sys
import time
from typing import Any

from . import callers
from .stand_ins import Notice, stand_in

PROGRAM_EVENTS = ("subprocess.Popen", "os.system", "os.posix_spawn", "os.spawn", "os.exec")
POOL_METHODS = ("apply_async", "_map_async", "imap", "imap_unordered")
EXECUTORS = ("concurrent.futures.process", "joblib.externals.loky.process_executor", "loky.process_executor")


def start_time() -> float:
    """Of this process, before which none of its workers can have started. Only Linux tells it; elsewhere it is now."""
    with contextlib.suppress(OSError, AttributeError), open("/proc/self/stat") as file:
        ticks = int(file.read().rpartition(")")[2].split()[19]) + 1
        return time.time() - time.clock_gettime(time.CLOCK_BOOTTIME) + ticks / os.sysconf("SC_CLK_TCK")
    return time.time()


START_TIME = start_time()


def audit(event: str, details: tuple[Any, ...], notice: Notice) -> None:
    if event in PROGRAM_EVENTS and not callers.is_asking_about_the_machine():
        program = details[1 if event == "os.spawn" else 0]
        # A command line may hold a password, so only its first word is kept.
        words = os.fsdecode(program).split() if isinstance(program, str | bytes | os.PathLike) else []
        name = os.path.basename(words[0]) if words and "=" not in words[0] else "a program"
        notice("unseen", f"starts `{name}`")
    elif event in ("os.fork", "os.forkpty") and not callers.is_pools_own():
        notice("unseen", "forks")
    elif event == "ctypes.dlopen" and callers.is_direct_use_of("ctypes"):
        notice("unseen", "calls native code through ctypes")


def install(packages: set[str], notice: Notice) -> None:
    def task(arguments: tuple[Any, ...], options: dict[str, Any]) -> None:
        if not isinstance(arguments[0], sys.modules["multiprocessing.pool"].ThreadPool):
            notice("ships_to_pool", [arguments[1:], options])

    def process(arguments: tuple[Any, ...], _: dict[str, Any]) -> None:
        notice("ships_to_pool", [type(arguments[0]), vars(arguments[0])])

    standard = {"multiprocessing", "concurrent", *packages}
    for name in POOL_METHODS:
        stand_in(standard, "multiprocessing.pool", f"Pool.{name}", task)
    for module in EXECUTORS:
        stand_in(standard, module, "ProcessPoolExecutor.submit", task)
    stand_in(standard, "multiprocessing.process", "BaseProcess.start", process)
    stand_in(
        (), "pyspark.serializers", "CloudPickleSerializer.dumps", lambda sent, _: notice("ships_to_spark", sent[1:])
    )
    stand_in((), "threading", "Thread.start", lambda given, _: notice("starts_thread", given[0]))
