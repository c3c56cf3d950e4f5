"""Tells from the stack on whose behalf a call is made."""

import os
import sys
from types import FrameType

from ..origins import is_installed_file, package_of

HERE = os.path.dirname(os.path.dirname(__file__)) + os.sep
# They run what they are given, and so say nothing of whose call it is.
CARRIERS = ("threading", "concurrent", "multiprocessing", "joblib", "functools")
THIN_WRAPPERS = ("ckb", "os", "pathlib", "genericpath", "posixpath", "collections", "glob")
IMPORT_SYSTEM = ("importlib._bootstrap", "importlib.metadata", "_frozen_importlib", "zipimport")
# Their files and connections serve Spark or a notebook's front end, and bring no data.
PLUMBING = ("py4j", "pyspark", "ipykernel", "debugpy")
MACHINE_INQUIRERS = (
    *("platform", "uuid", "ctypes.util", "threadpoolctl", "matplotlib.font_manager"),
    *("joblib.externals.loky.backend", "loky.backend"),
)
POOL_PLUMBING = ("multiprocessing.connection", "multiprocessing.forkserver")


def stack() -> list[tuple[str, str]]:
    """The module and function of each caller, from the nearest up to the first code of the user's."""
    found = []
    frame: FrameType | None = sys._getframe(1)
    while frame and is_installed_file(frame.f_code.co_filename):
        if not frame.f_code.co_filename.startswith(HERE):
            found.append((str(frame.f_globals.get("__name__")), frame.f_code.co_name))
        elif frame.f_code.co_name == "profile" and frame.f_back:
            # Below the profile hook is the function whose call it reports, which is no caller.
            frame = frame.f_back
        frame = frame.f_back
    return found


def users_own_call() -> str | None:
    """The function by way of which the user's code makes this call, which is "" if there is none.

    It is None for the call of a package, since those look at many files and variables for their own ends.
    """
    callers = [(module, name) for module, name in stack() if package_of(module) not in CARRIERS]
    # Making a folder starts with a look at whether it is there, which is no read.
    if any(package_of(module) not in THIN_WRAPPERS or name in ("makedirs", "mkdir") for module, name in callers):
        return None
    return next((name for module, name in reversed(callers) if package_of(module) != "ckb"), "")


def is_housekeeping() -> bool:
    """Whether the file that is being opened or listed is no data."""
    return any(
        package_of(module) in ("linecache", "tempfile", *PLUMBING)
        # A loader's `get_data` also serves a package's resources.
        or (module.startswith(IMPORT_SYSTEM) and name != "get_data")
        for module, name in stack()
    )


def is_starting_up() -> bool:
    """Whether a library is being imported, or Spark is setting itself up."""
    return any(module.startswith((*IMPORT_SYSTEM, *PLUMBING)) for module, _ in stack())


def is_own_traffic() -> bool:
    return any(package_of(module) in PLUMBING or module in POOL_PLUMBING for module, _ in stack())


def is_asking_about_the_machine() -> bool:
    """Whether the program that is being started only serves a library's start-up."""
    return any(module.startswith((*IMPORT_SYSTEM, *PLUMBING, *MACHINE_INQUIRERS)) for module, _ in stack())


def is_pools_own() -> bool:
    return any(package_of(module) in CARRIERS for module, _ in stack())


def is_direct_use_of(package: str) -> bool:
    return all(package_of(module) == package for module, _ in stack())
