"""Tells the user's own code from what is installed."""

import functools
import os
import re
import sys
from collections.abc import Iterable
from types import FunctionType, ModuleType

INSTALLED_FOLDERS = (os.path.dirname(os.__file__) + os.sep, os.path.dirname(os.path.dirname(__file__)) + os.sep)
# The last two are where a Spark download keeps pyspark.
INSTALLED_PATHS = re.compile(r"/(site-packages|dist-packages|python/pyspark|python/lib/[^/]+\.zip)/")


@functools.cache
def is_installed_file(path: str) -> bool:
    return path.startswith((*INSTALLED_FOLDERS, "<frozen")) or bool(INSTALLED_PATHS.search(path))


def is_own_module(module: ModuleType | None) -> bool:
    if module is None:
        return False
    names = vars(module)
    file = names.get("__file__") or next(iter(names.get("__path__") or ()), None)
    return names.get("__name__") == "__main__" or (isinstance(file, str) and not is_installed_file(file))


def is_own_name(module_name: object) -> bool:
    """What claims a module that is not there, as code made by `exec` may, is the user's."""
    return not isinstance(module_name, str) or module_name not in sys.modules or is_own_module(sys.modules[module_name])


def own_modules() -> list[ModuleType]:
    return [module for module in list(sys.modules.values()) if type(module) is ModuleType and is_own_module(module)]


def is_own_function(function: FunctionType) -> bool:
    scope = function.__globals__
    return scope.get("__name__") == "__main__" or not is_installed_file(scope.get("__file__") or "")


def package_of(module_name: object) -> str:
    return str(module_name).partition(".")[0]


def is_below(module_name: str, modules: Iterable[str]) -> bool:
    return any(f"{module_name}.".startswith(f"{module}.") for module in modules)
