"""Code that runs in another process: a UDF, or a task of a process pool.

No hook sees what it reads there. So it is searched for calls that may read, and one whose file is
not named whole makes the checkpoint run every time.
"""

import re
import types
from typing import Any

from .._worker.tables import identity
from . import bytecode, calls
from .fingerprint import Fingerprint
from .origins import is_own_name
from .stand_ins import original_of

LOOKS_OUTSIDE = re.compile(
    r"listdir|scandir|[ir]?glob|iterdir|walk|exists|is_?(file|dir)|get(size|mtime)|l?stat|connect|create_connection"
    r"|system|popen|Popen|check_(output|call)|getoutput|CDLL|__import__"
)
OUTSIDE_PACKAGES = {
    "subprocess",
    "socket",
    "http",
    "requests",
    "httpx",
    "urllib3",
    "boto3",
    "fsspec",
    "fileinput",
    "shutil",
}
# Their `load` and `parse` take an open file or a text.
PATHLESS_PACKAGES = {"json", "pickle", "_pickle", "yaml", "tomllib", "ast", "dateutil", "urllib", "pyspark"}
WRITE_MODE = re.compile(r"[wax][bt]?")
DATA_LIBRARIES = ("numpy", "pandas", "polars", "pyarrow", "scipy")


class Survey(Fingerprint):
    """Walks what a value reaches, as a fingerprint does, but passes over data."""

    def __init__(self, outer: Fingerprint, task: Any) -> None:
        super().__init__(outer.cache, version="tolerates everything")
        self.readers: set[str] = set()
        with self.tolerating(""):
            self.digest(task)
        self.readers |= self.packages & OUTSIDE_PACKAGES

    def digest(self, value: Any) -> bytes:
        if type(value) is str:
            self.strings.add(value[:4096])
        if type(value) in (int, float, bool, bytes, str):
            return b""
        if isinstance(value, types.BuiltinFunctionType | types.FunctionType | type):
            self.consider(original_of(value))
        return super().digest(value)

    def consider(self, callee: Any) -> None:
        owner = calls.owner_name(callee)
        if not is_own_name(owner) and is_reader(callee.__name__, owner):
            self.readers.add(callee.__name__)

    def instance(self, value: Any, kind: type) -> bytes:
        return b"" if identity(kind)[0] in DATA_LIBRARIES else super().instance(value, kind)

    def variable(self, scope: dict[str, Any], names: tuple[str, ...]) -> None:
        # Where code names a library's function, `function` judges that call by its arguments.
        value = scope.get(names[0])
        if not isinstance(value, types.BuiltinFunctionType | types.FunctionType | type) or is_own(value):
            super().variable(scope, names)
        else:
            self.use_package(value.__module__)

    def function(self, function: types.FunctionType, is_process: bool = False) -> bytes:
        for use in calls.uses(function.__code__) if is_own(function) else ():
            if (name := reader_in(use, function)) and not calls.has_plain_path(use, function):
                self.readers.add(name)
            is_named = use.has_constant_index or (use.arguments and len(use.last_constants) == len(use.arguments))
            if {"environ", "getenv"} & {*use.names} and not is_named:
                self.readers.add("os.environ")
        return super().function(function, is_process)


def is_own(callee: Any) -> bool:
    return is_own_name(callee.__globals__.get("__name__") if hasattr(callee, "__globals__") else callee.__module__)


def is_reader(name: str, owner: str) -> bool:
    is_pathless = owner.partition(".")[0] in PATHLESS_PACKAGES and name != "urlopen"
    return not is_pathless and bool(calls.READER.fullmatch(name) or LOOKS_OUTSIDE.fullmatch(name))


def reader_in(use: calls.Use, function: types.FunctionType) -> str | None:
    values = calls.values_along(use.names, function) if use.starts_at_variable else []
    if len(values) == len(use.names):
        callee = original_of(values[-1])
        if not callable(callee) or is_own_name(calls.owner_name(callee) or type(callee).__module__):
            return None
        name, owner = getattr(callee, "__name__", use.names[-1]), calls.owner_name(callee)
    elif use.arguments is None or (use.names[-1] == "read" and not use.arguments):
        return None
    else:
        name, owner = use.names[-1], getattr(values[0], "__name__", "") if values else ""
        imported = {module.partition(".")[0] for module, _, _ in bytecode.read(function.__code__).imports}
        if not values and name in ("load", "parse") and imported and imported <= PATHLESS_PACKAGES | {"re", "math"}:
            return None
    writes = name == "open" and any(WRITE_MODE.fullmatch(str(mode)) for mode in use.last_constants)
    if any(step.argval in ("StringIO", "BytesIO") for step in (use.arguments or ())[:2]):
        return None
    return name if is_reader(name, str(owner)) and not writes else None
