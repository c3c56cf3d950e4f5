"""Tells a watch which line of code loads a config file, so that a stage depends on the values taken from there.

A message is a `readlink` of a name that starts with \x02. A load that is not announced costs only a later run, since
the file then counts by its bytes. Like the import hook, this imports nothing new and runs on any Python 3.
"""

import io
import os
import sys

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

LIBRARIES = ("yaml", "json", "tomllib", "tomli", "toml")
FUNCTIONS = ("load", "loads", "safe_load", "full_load")
LARGEST_FILE = 1 << 20
# Code that loads more than this is reading data, and must not be slowed.
MOST_CALLS = 500

calls = 0
# For a stage's function it is empty. Otherwise it is the main module's file.
program: "str | None" = None


def install(module: "Any") -> None:
    for name in FUNCTIONS:
        if callable(getattr(module, name, None)):
            setattr(module, name, announcing(getattr(module, name), module.__name__, name))


def announcing(load: "Any", library: str, name: str) -> "Any":
    def announced(*arguments: "Any", **keywords: "Any") -> "Any":
        global calls
        if calls < MOST_CALLS and arguments:
            caller = sys._getframe(1)
            # These functions call each other.
            if str(caller.f_globals.get("__name__")).partition(".")[0] != library:
                calls += 1
                announce(arguments[0], caller)
        return load(*arguments, **keywords)

    # With these names, pickle finds the function again.
    announced.__module__, announced.__name__, announced.__qualname__ = library, name, name
    announced.__doc__ = load.__doc__
    announced.__dict__["__wrapped__"] = load
    return announced


def announce(source: "Any", caller: "Any") -> None:
    """A file goes by its path. Text goes by its size, for ckb to match with the file that was opened last."""
    try:
        # ckb reads the file as UTF-8, and would miss a change that only another encoding shows.
        if type(source) is io.TextIOWrapper and source.encoding.lower().replace("-", "") != "utf8":
            return
        if type(source) in (io.TextIOWrapper, io.BufferedReader) and source.tell() == 0:
            file, size = os.readlink("/proc/self/fd/" + str(source.fileno())), ""
        elif type(source) in (str, bytes) and len(source) <= LARGEST_FILE:
            file, size = "", str(len(source if type(source) is bytes else source.encode()))
        else:
            return
        main = getattr(sys.modules.get("__main__"), "__file__", None) or "/"
        places = [os.path.abspath(main) if program is None else program, os.path.abspath(caller.f_code.co_filename)]
        os.readlink(file + "/\x02" + "\x03".join([*places, str(caller.f_lineno), size]).replace("/", "\x04"))
    except (OSError, ValueError):
        pass
