"""Stores what a stage returned."""

import collections
import contextlib
import json
import math
import os
import pickle
import shutil
import sys
import warnings
from collections.abc import Mapping
from typing import Any, BinaryIO

from . import spark_models, tables
from .errors import Mismatch, NoTable, StorageNote

PLAIN_DICTS = (dict, collections.OrderedDict, collections.defaultdict, collections.Counter)
# A nested dict that is deeper or larger is data.
MOST_METRIC_DEPTH, MOST_NESTED_METRICS = 3, 200


class NotJson(Exception):
    pass


def items_of(result: Any, names: list[str | None]) -> list[Any]:
    """What a function has returned for each of its outs. A stage's only out has no name."""
    if names == [None]:
        return [result]
    if isinstance(result, tuple | list) and len(result) == len(names):
        return list(result)
    if isinstance(result, Mapping) and set(result) == set(names):
        return [result[name] for name in names]
    if len(names) == 1 and not isinstance(result, tuple):
        return [result]
    if isinstance(result, Mapping):
        what = f"a dict with the keys {', '.join(map(str, result))}"
    elif isinstance(result, tuple | list):
        what = f"{len(result)} {'item' if len(result) == 1 else 'items'}"
    else:
        what = f"one {type(result).__name__}"
    raise Mismatch(f"it returned {what}, and the stage expects a tuple of {len(names)}: {', '.join(map(str, names))}")


def store(result: Any, path: str, as_pickle: bool, own_modules: list[str]) -> str:
    """Writes `result` at `path`, with the extension that fits it. Returns its form."""
    if as_pickle:
        return store_pickle(result, path, own_modules)
    if spark_models.is_saved_as_a_folder(result, own_modules):
        spark_models.save(result, path)
        return "files"
    try:
        if tables.kind_of(result):
            store_table(result, path + ".parquet", "the returned table")
            return "table"
        if is_dict_of_tables(result):
            store_members(result, path)
            return "members"
    except NoTable as why:
        warnings.warn(f"its result is stored as a pickle and not as a table, since {why}", StorageNote, stacklevel=1)
        shutil.rmtree(path, ignore_errors=True)
        return store_pickle(result, path, own_modules)
    try:
        text = json.dumps(as_json(result), indent=2, ensure_ascii=False).encode()
    except (NotJson, RecursionError, UnicodeError):
        return store_pickle(result, path, own_modules)
    with open(path + ".json", "wb") as file:
        file.write(text + b"\n")
    return "json"


def is_dict_of_tables(result: Any) -> bool:
    if not isinstance(result, Mapping) or not result:
        return False
    return all(isinstance(name, str) and tables.kind_of(result[name]) for name in result)


def can_name_a_file(name: str) -> bool:
    return bool(name) and not name.startswith(".") and "/" not in name and "\0" not in name


def store_members(result: Mapping[str, Any], folder: str) -> None:
    os.mkdir(folder)
    for name, table in result.items():
        if not can_name_a_file(name):
            raise Mismatch(f"{name!r} cannot name a table in the returned dict, since it cannot name a file")
        store_table(table, os.path.join(folder, name + ".parquet"), f"the returned table {name!r}")


def store_table(table: Any, path: str, what: str) -> None:
    try:
        tables.write(table, path)
    except (TypeError, ValueError, NotImplementedError, OverflowError) as error:
        cause = "; ".join(map(str, error.args))
        advice = "convert that column, or have it pickled with an `out` that ends in .pkl"
        raise Mismatch(f"{what} cannot be stored as Parquet: {cause}; {advice}") from None


def as_json(value: Any) -> Any:
    """Refuses what JSON would change, such as a key that is no string. Tuples do become lists."""
    numpy = sys.modules.get("numpy")
    if numpy and isinstance(value, numpy.generic) and value.dtype.kind in "biufU":
        value = value.item()
    if value is None or type(value) in (bool, int, float, str):
        return value
    if type(value) in (list, tuple):
        return [as_json(item) for item in value]
    if type(value) in PLAIN_DICTS and all(type(as_json(key)) is str for key in value):
        return {str(key): as_json(item) for key, item in value.items()}
    raise NotJson


def scalars_of(result: Any, depth: int = 0) -> dict[str, Any]:
    """The metrics of a dict that has to be pickled, as for an array among them."""
    scalars: dict[str, Any] = {}
    if depth and len(result) > MOST_NESTED_METRICS:
        return scalars
    for name, value in result.items() if type(result) in PLAIN_DICTS else ():
        with contextlib.suppress(NotJson):
            if type(name) is str and type(value) in PLAIN_DICTS and depth < MOST_METRIC_DEPTH:
                scalars[name] = scalars_of(value, depth + 1)
            elif type(name) is str and not isinstance(value, dict | list | tuple):
                plain = as_json(value)
                scalars[name] = None if type(plain) is float and not math.isfinite(plain) else plain
    return scalars


class Pickler(pickle.Pickler):
    """Notices classes and functions of the project, which a pickle holds only by name."""

    def __init__(self, file: BinaryIO, own_modules: list[str]) -> None:
        super().__init__(file, protocol=5)
        self.own_modules = own_modules
        self.names_own_code = False

    def reducer_override(self, value: Any) -> Any:
        # Functions, and what decorators make of them, are descriptors.
        owner = value if isinstance(value, type) or hasattr(type(value), "__get__") else type(value)
        self.names_own_code |= str(getattr(owner, "__module__", "")).partition(".")[0] in self.own_modules
        return spark_models.reduce(value) if spark_models.is_in_the_jvm(value) else NotImplemented


def store_pickle(result: Any, path: str, own_modules: list[str]) -> str:
    with open(path + ".pkl", "wb") as file:
        pickler = Pickler(file, own_modules)
        try:
            pickler.dump(result)
        except (pickle.PicklingError, TypeError, AttributeError) as error:
            raise Mismatch(
                f"the returned {type(result).__name__} is no table or JSON value, and cannot be pickled: {error}"
            ) from None
    return "project_pickle" if pickler.names_own_code else "pickle"
