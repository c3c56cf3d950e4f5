"""Makes the paths that a stage gives to Spark mean what they do in Python.

The JVM would look for a relative path from its own working folder, which is not the stage's. Only the methods that
pass a path on to the JVM are changed, so a writer of the user's own still gets a path that it can open.
"""

import functools
import glob
import importlib.machinery
import inspect
import os
import re
import sys
from collections.abc import Sequence
from types import ModuleType
from typing import Any

from . import spark_tables

FORMATS = ("parquet", "csv", "json", "text", "orc", "xml")
HADOOP_READS = ("sequenceFile", "hadoopFile", "newAPIHadoopFile")
HADOOP_WRITES = ("saveAsSequenceFile", "saveAsHadoopFile", "saveAsNewAPIHadoopFile")
# By class name, since the modules differ between versions, and between the classic API and Spark Connect.
READS = {
    "DataFrameReader": ("load", *FORMATS),
    "SparkContext": ("textFile", "wholeTextFiles", "pickleFile", "binaryFiles", "binaryRecords", *HADOOP_READS),
    "JavaMLReader": ("load",),
    "RemoteMLReader": ("load",),
    "MLUtils": ("loadLabeledPoints", "loadVectors"),
}
WRITES = {
    "DataFrameWriter": ("save", *FORMATS),
    "RDD": ("saveAsTextFile", "saveAsPickleFile", *HADOOP_WRITES),
    "MLWriter": ("_handleOverwrite",),
    "JavaMLWriter": ("save",),
    "RemoteMLWriter": ("save",),
}
PATH_PARAMETERS = ("path", "paths", "name")
# A context's readers take several paths with commas between them. A comma in braces is part of a glob.
COMMA = re.compile(r",(?![^{]*\})")
BRACES = re.compile(r"\{[^/]*\}")


def anchor_relative_paths() -> None:
    """In the parts of pyspark that are imported already, and in each that is imported later."""
    modules = {module for name, module in list(sys.modules.items()) if name.startswith("pyspark.") and module}
    for module in modules:
        anchor_in(module)
    sys.meta_path.insert(0, AnchoringFinder())


class AnchoringFinder:
    """Importing MLlib ahead instead would cost every stage time, and needs numpy."""

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> Any:
        spec: Any = importlib.machinery.PathFinder.find_spec(name, path) if name.startswith("pyspark.") else None
        if spec and spec.loader:
            spec.loader = AnchoringLoader(spec.loader)
        return spec


class AnchoringLoader:
    def __init__(self, loader: Any) -> None:
        self._loader = loader

    def __getattr__(self, name: str) -> Any:
        return getattr(self._loader, name)

    def exec_module(self, module: ModuleType) -> None:
        self._loader.exec_module(module)
        anchor_in(module)


def anchor_in(module: ModuleType) -> None:
    for kind in list(vars(module).values()):
        if not isinstance(kind, type) or kind.__module__ != module.__name__:
            continue
        reads, writes = READS.get(kind.__name__, ()), WRITES.get(kind.__name__, ())
        # Each model of the older, RDD-based MLlib calls the JVM by itself.
        if module.__name__.startswith("pyspark.mllib."):
            reads, writes = (*reads, "load"), (*writes, "save")
        for name in {*reads, *writes} & vars(kind).keys():
            method = vars(kind)[name]
            function = anchoring(getattr(method, "__func__", method), name in reads, kind.__name__ == "SparkContext")
            setattr(kind, name, type(method)(function) if isinstance(method, classmethod | staticmethod) else function)


def anchoring(function: Any, is_read: bool, takes_commas: bool) -> Any:
    @functools.wraps(function)
    def call(*arguments: Any, **options: Any) -> Any:
        try:
            bound = inspect.signature(function).bind(*arguments, **options)
        except TypeError:
            # Python's own message names the function.
            return function(*arguments, **options)
        for name in bound.arguments.keys() & PATH_PARAMETERS:
            path = bound.arguments[name]
            if takes_commas and isinstance(path, str):
                bound.arguments[name] = ",".join(anchored(COMMA.split(path), is_read))
            else:
                bound.arguments[name] = anchored(path, is_read)
        return function(*bound.args, **bound.kwargs)

    return call


def anchored(path: Any, is_read: bool) -> Any:
    if type(path) in (list, tuple):
        return type(path)(anchored(one, is_read) for one in path)
    if not isinstance(path, str | os.PathLike):
        return path
    text = os.fspath(path)
    if "://" in text or text.startswith("file:"):
        return path
    if is_read:
        touch(text)
    return "file://" + text if os.path.isabs(text) else f"{spark_tables.location(os.getcwd(), is_read)}/{text}"


def touch(pattern: str) -> None:
    """The JVM is not watched. What Python has looked at is there for it, and is among the stage's reads."""
    for path in [pattern] if os.path.exists(pattern) else glob.glob(BRACES.sub("*", pattern)):
        os.path.exists(path)
        for folder, _, names in os.walk(path, followlinks=True):
            for name in names:
                os.path.exists(os.path.join(folder, name))
