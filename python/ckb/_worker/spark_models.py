"""MLlib's models, estimators and pipelines, whose state is in the JVM and so cannot be pickled as it is."""

import functools
import importlib
import io
import os
import sys
import tempfile
import zipfile
from typing import Any

from . import spark_tables, tables
from .errors import Mismatch

# Beside Spark's files in a returned model's folder. Spark's own metadata names only the Java class.
CLASS_FILE = "_python_class"

# Where models are packed and unpacked. In a stage that is in the cache, which the executors can see.
working_folder: str | None = None


def derives_from(kind: Any, name: str) -> bool:
    return isinstance(kind, type) and ("pyspark", name) in map(tables.identity, kind.__mro__)


def is_in_the_jvm(value: Any) -> bool:
    """Whether this very object has its state in the JVM, and can save it."""
    return derives_from(type(value), "JavaWrapper") and derives_from(type(value), "MLWritable")


def is_saved_as_a_folder(value: Any, own_modules: list[str]) -> bool:
    """A model with a class of the project in it is pickled instead, so that its consumers are given that code."""
    if not derives_from(type(value), "MLWritable") or type(value).__module__.partition(".")[0] in own_modules:
        return False
    return all(is_saved_as_a_folder(part, own_modules) for part in parts_of(value))


def parts_of(model: Any) -> list[Any]:
    """The models and estimators inside a pipeline, or inside the result of a search."""
    values = [*getattr(model, "__dict__", {}).values(), *getattr(model, "_paramMap", {}).values()]
    items = [item for value in values for item in (value if isinstance(value, list | tuple) else [value])]
    return [item for item in items if derives_from(type(item), "Params")]


def save(model: Any, folder: str) -> None:
    model.write().save(spark_tables.location(folder))
    # An executor that lacks this folder writes to its own disk, and Spark calls that a success.
    if not os.path.isdir(folder) or any(
        "_SUCCESS" in files and not folders and not any(name.startswith("part-") for name in files)
        for _, folders, files in os.walk(folder)
    ):
        raise Mismatch(spark_tables.UNSEEN_CACHE)
    with open(os.path.join(folder, CLASS_FILE), "x", encoding="utf-8") as file:
        file.write(f"{type(model).__module__}:{type(model).__qualname__}\n")


def is_returned_model(folder: str) -> bool:
    return os.path.isfile(os.path.join(folder, CLASS_FILE))


def load(folder: str, kind: Any = None) -> Any:
    """`kind` is the class that was asked for, which counts only if the folder does not name one."""
    if is_returned_model(folder):
        with open(os.path.join(folder, CLASS_FILE), encoding="utf-8") as file:
            module, _, name = file.read().strip().partition(":")
        kind = functools.reduce(getattr, name.split("."), importlib.import_module(module))
    url = spark_tables.location(os.path.abspath(folder), is_pattern=True)
    if hasattr(kind, "load"):
        return kind.load(url)
    # An abstract class, such as `Model`, leaves the choice to Spark's metadata.
    reader = importlib.import_module("pyspark.ml.util").DefaultParamsReader
    return reader.loadParamsInstance(url, sys.modules["pyspark"].SparkContext._active_spark_context)


def reduce(model: Any) -> tuple[Any, ...]:
    """How a model is pickled: as a zip file of the folder that Spark saves."""
    packed = io.BytesIO()
    with tempfile.TemporaryDirectory(dir=working_folder) as parent, zipfile.ZipFile(packed, "w") as bundle:
        # Executors may run as another user.
        os.chmod(parent, 0o755)
        folder = os.path.join(parent, "model")
        save(model, folder)
        for inner, _, files in os.walk(folder):
            for path in (os.path.join(inner, name) for name in sorted(files) if not name.endswith(".crc")):
                bundle.write(path, os.path.relpath(path, folder))
    return unpack, (packed.getvalue(),)


def unpack(packed: bytes) -> Any:
    """Stored pickles name this function, so it must keep its name and module."""
    sessions = importlib.import_module("pyspark.sql").SparkSession
    if sessions.getActiveSession() is None:
        if working_folder:
            raise Mismatch("an input holds an MLlib model, which only Spark can load; add an argument `spark`")
        sessions.builder.getOrCreate()
    # The folder stays, since some models, such as ALS's, read their data only when they are used.
    folder = tempfile.mkdtemp(prefix="model-", dir=working_folder)
    os.chmod(folder, 0o755)
    with zipfile.ZipFile(io.BytesIO(packed)) as bundle:
        bundle.extractall(folder)
    return load(folder)
