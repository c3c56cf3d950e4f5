"""Code that runs in another process: a UDF, or a task of a process pool.

No hook sees what it reads there. It is safe to cache only if it names nothing that could reach outside
that process, other than to open a file that it names whole, or to write one.
"""

import ast
import os
import re
import sys
from types import FunctionType
from typing import Any

from ..code import references
from ..code.references import Reference
from ..findings import Findings
from ..ignored import Ignored
from ..key import data
from ..key.fingerprint import Fingerprint
from ..libraries import KNOWN_PACKAGES, NATIVE_MODULES
from ..origins import is_below, package_of

# The parts of the known packages that reach files, programs or the network.
OUTSIDE = (
    *("os", "posix", "io.open", "_io.open", "io.FileIO", "builtins.open", "builtins.__import__", "codecs.open"),
    *("pathlib", "glob", "shutil", "fileinput", "linecache", "genericpath", "configparser", "shelve", "dbm", "mmap"),
    *("gzip.open", "gzip.GzipFile", "bz2.open", "lzma.open", "zipfile", "tarfile", "sqlite3", "_sqlite3"),
    *("subprocess", "socket", "http", "urllib.request", "ftplib", "ctypes", "importlib", "pkgutil", "runpy"),
    *("builtins.eval", "builtins.exec", "numpy.fromfile", "numpy.memmap", "numpy.lib._npyio_impl", "numpy.lib.npyio"),
    *("pandas.io", "joblib.numpy_pickle", "torch.serialization", "sklearn.datasets", "pyarrow.dataset", "openpyxl"),
    *("dotenv", "pydantic_settings", "pyspark.SparkFiles", "pyspark.files", "pyspark.core.files"),
    *(f"posixpath.{name}" for name in ("exists", "lexists", "isfile", "isdir", "islink", "realpath", "expandvars")),
    *NATIVE_MODULES,
)
WITHIN = ("os.fspath", "os.getpid", "os.sep", "os.cpu_count", "pandas.io.json._normalize")
WRITE_MODE = re.compile(r"[wax][bt]?")


class Survey(Fingerprint):
    """Walks what a value reaches, as a fingerprint does, but passes over data."""

    def __init__(self, outer: Findings, task: Any) -> None:
        super().__init__(Findings(outer.cache, session=outer.session), Ignored())
        # The files and the variables of the environment that it names whole, and what else it could read with.
        self.files: set[str] = set()
        self.environment: set[str] = set()
        self.readers: set[str] = set()
        with self.findings.looking_at(None):
            self.digest(task)
        for function in self.findings.functions:
            for reference in references.references_of(function):
                self.consider(reference, function)
        held = filter(None, map(references.reference_to, self.findings.held))
        self.readers.update(found.name for found in held if is_outside(found))
        self.readers.update("a folder's path" for path in self.findings.paths if os.path.isdir(path))

    def digest(self, value: Any) -> bytes:
        if type(value) is str:
            self.findings.strings.add(value[:4096])
        return b"" if type(value) in (int, float, bool, bytes, str) else super().digest(value)

    def instance(self, value: Any, kind: type) -> bytes:
        is_data = any((package_of(base.__module__), base.__name__) in data.DESCRIBERS for base in kind.__mro__)
        return b"" if is_data else super().instance(value, kind)

    def consider(self, reference: Reference, function: FunctionType) -> None:
        if not is_outside(reference) and package_of(reference.module) in KNOWN_PACKAGES:
            return
        path = references.path_argument(reference, function)
        if reference.name in ("environ", "getenv") and path:
            self.environment.add(path)
        elif path and (os.path.isfile(path) or reference.name == "open") and not is_write(reference):
            self.files.add(path)
        elif not is_write(reference) and not reads_memory(reference):
            self.readers.add(reference.name or reference.module)


def is_outside(reference: Reference) -> bool:
    names = [f"{module}.{reference.name}" for module in (reference.module, getattr(reference.value, "__module__", ""))]
    if code := getattr(reference.value, "__globals__", None):
        # numpy says that all its functions are its top module's.
        names.append(str(code.get("__name__")))
    if reference.value is sys.modules["os"].path or any(is_below(name, WITHIN) for name in names):
        return False
    return any(is_below(name, OUTSIDE) for name in names)


def is_write(reference: Reference) -> bool:
    if reference.name != "open" or not isinstance(call := reference.use, ast.Call):
        return False
    modes = [*call.args[1:2], *(keyword.value for keyword in call.keywords if keyword.arg == "mode")]
    return any(isinstance(mode, ast.Constant) and WRITE_MODE.fullmatch(str(mode.value)) for mode in modes)


def reads_memory(reference: Reference) -> bool:
    match reference.use:
        case ast.Call(
            args=[ast.Call(func=ast.Name("StringIO" | "BytesIO") | ast.Attribute(attr="StringIO" | "BytesIO")), *_]
        ):
            return True
    return False
