"""What a step returned, as files and back. The forms are those of a stage's result.

A table is a folder of Parquet, a dict of tables a folder of them, a plain value JSON, and anything else a pickle.
Tables and Spark's objects in another value are taken out of its pickle, and lie beside that in a folder.
"""

import io
import json
import os
import pickle
import sys
from collections.abc import Callable
from typing import Any

from .._worker import spark_models, tables
from .._worker.errors import NoTable
from .._worker.pandas_tables import Returned
from .._worker.results import can_name_a_file
from .spark import frames, models, pandas_frames
from .watching.stand_ins import original_of

PART = "part-00000.parquet"
PICKLE = "_value.pkl"
# These give their rows only when asked, so the stored table is returned in their place.
LAZY = ("LazyFrame", "Dataset")

Reading = dict[str, Any]


def kind_of(value: Any) -> tuple[str, str] | None:
    """A subclass of a table is none, since it would come back as its base."""
    kind = tables.kind_of(value)
    if kind is None or pandas_frames.is_table(value):
        return None
    return kind if kind[1] in LAZY or kind == tables.identity(type(value)) else None


def is_json(value: Any) -> bool:
    """Whether JSON gives it back exactly."""
    if type(value) is list:
        return all(map(is_json, value))
    if type(value) is dict:
        return all(type(key) is str and is_json(item) for key, item in value.items())
    return value is None or type(value) in (bool, int, float, str)


def items_of(value: Any) -> dict[Any, Any]:
    if isinstance(value, dict):
        return value
    return dict(enumerate(value)) if isinstance(value, list | tuple) else {}


class Writer:
    """`prepare` is given each lazy table before it is written, and may return it computed."""

    def __init__(self, path: str, url: Callable[[], str] | None, prepare: Callable[[Any], Any]) -> None:
        self.path, self.url, self.prepare = path, url, prepare
        self.members: dict[str, Reading] = {}
        self.names: dict[int, str] = {}
        self.models: dict[str, Any] = {}
        self.is_lazy = False

    def write(self, value: Any) -> tuple[str, Reading]:
        """Returns its form, and what `Reader` needs to know."""
        try:
            if kind_of(value):
                return "table", self.table(value, self.path, is_folder=True)
            is_named = type(value) is dict and all(type(key) is str and can_name_a_file(key) for key in value)
            if is_named and value and all(map(kind_of, value.values())):
                for name, table in value.items():
                    self.member(f"{name}.parquet", table)
                return "members", {"members": self.members}
        except NoTable:
            return self.pickled(value, {})
        if is_json(value):
            with open(self.path + ".json", "x") as file:
                json.dump(value, file, indent=2)
            return "json", {}
        return self.pickled(value, {id(item): key for key, item in items_of(value).items() if kind_of(item)})

    def pickled(self, value: Any, outer_tables: dict[int, Any]) -> tuple[str, Reading]:
        def persistent_id(item: Any) -> Any:
            if id(item) not in self.names:
                kind = kind_of(item)
                if pandas_frames.is_table(item):
                    frame, labels = pandas_frames.split(item)
                    return self.member(f"{len(self.members)}.parquet", frame), labels
                if models.is_model(item):
                    self.names[id(item)] = self.model(item)
                elif kind and (kind[0] == "pyspark" or kind[1] in LAZY or id(item) in outer_tables):
                    self.names[id(item)] = self.member(f"{len(self.members)}.parquet", item)
            return self.names.get(id(item))

        class Pickler(pickle.Pickler):
            def reducer_override(self, item: Any) -> Any:
                if (name := persistent_id(item)) is not None:
                    return stored_member, (name,)
                return NotImplemented if original_of(item) is item else (original_of, (original_of(item),))

        with open(self.path + ".pkl", "wb") as file:
            Pickler(file, protocol=5).dump(value)
        if not self.members:
            return "pickle", {}
        os.rename(self.path + ".pkl", os.path.join(self.path, PICKLE))
        return "files", {"members": self.members}

    def member(self, name: str, table: Any) -> str:
        os.makedirs(self.path, exist_ok=True)
        self.members[name] = self.table(table, os.path.join(self.path, name), is_folder=False)
        return name

    def model(self, model: Any) -> str:
        name = f"{len(self.members)}.model"
        os.makedirs(self.path, exist_ok=True)
        spark_models.save(model, os.path.join(self.path, name))
        self.members[name] = {"is_model": True}
        self.models[name] = model
        return name

    def table(self, table: Any, path: str, is_folder: bool) -> Reading:
        library, name = kind_of(table) or ("", "")
        reading: Reading = {"library": library, "type": name}
        self.is_lazy |= library == "pyspark" or name in LAZY
        table = self.prepare(table)
        if library == "pyspark":
            url = self.url and self.url() + ("" if is_folder else f"-{len(self.members)}")
            return {**reading, **frames.store(table, path, url)}
        if is_folder:
            os.mkdir(path)
            open(os.path.join(path, "_SUCCESS"), "x").close()
        file = os.path.join(path, PART) if is_folder else path
        try:
            tables.write(table, file, holds_any_class=True)
        except (OSError, MemoryError, NoTable):
            raise
        except Exception as error:
            raise NoTable(str(error)) from None
        if library != "pandas" and name != "Dataset" and schema_of(table) != schema_of(read_table(file, reading)):
            # Parquet has no place for some of Arrow's types, such as times in whole seconds.
            reading["exact"] = f"_{os.path.basename(file)}.pkl"
            with open(os.path.join(os.path.dirname(file), reading["exact"]), "xb") as exact:
                pickle.dump(table, exact, protocol=5)
        return reading


def stored_member(name: Any) -> Any:
    """Stands in a pickle for what lies beside it. `Reader` gives the real thing in its place."""
    raise pickle.UnpicklingError(f"this value is whole only with {name} beside it, as checkpoint() loads it")


def schema_of(table: Any) -> str:
    if hasattr(table, "collect_schema"):
        return str(table.collect_schema())
    return str(table.schema if hasattr(table, "schema") else table.dtype)


def read_table(path: str, reading: Reading) -> Any:
    library, name = reading["library"], reading["type"]
    if "exact" in reading:
        with open(os.path.join(os.path.dirname(path), reading["exact"]), "rb") as file:
            table = pickle.load(file)
        return table.lazy() if name == "LazyFrame" else table
    if name == "RecordBatch":
        table = tables.read_arrow(path)
        columns = [column.combine_chunks() for column in table.columns]
        return sys.modules["pyarrow"].RecordBatch.from_arrays(columns, schema=table.schema)
    return tables.READERS[library, name](Returned(path))


def is_intact(reading: Reading, session: Any) -> bool:
    return all(frames.is_intact(one, session) for one in (reading, *reading.get("members", {}).values()))


class Reader:
    """`models` are those that the step has just returned, by their names, which need no loading."""

    def __init__(self, path: str, reading: Reading, session: Any, models: dict[str, Any]) -> None:
        self.path, self.reading, self.session = path, reading, session
        self.loaded = dict(models)

    def read(self, form: str) -> Any:
        if form == "table":
            is_spark = self.reading["library"] == "pyspark"
            return self.table(self.path if is_spark else os.path.join(self.path, PART), self.reading)
        if form == "members":
            return {name.removesuffix(".parquet"): self.member(name) for name in self.reading["members"]}
        with open(os.path.join(self.path, PICKLE) if form == "files" else self.path, "rb") as file:
            return json.load(file) if form == "json" else self.unpickled(file)

    def unpickled(self, file: io.BufferedReader) -> Any:
        reader = self

        class Unpickler(pickle.Unpickler):
            def find_class(self, module: str, name: str) -> Any:
                found = super().find_class(module, name)
                return reader.member if found is stored_member else found

        return Unpickler(file).load()

    def member(self, name: Any) -> Any:
        if isinstance(name, tuple):
            return pandas_frames.join(self.member(name[0]), name[1])
        if name not in self.loaded:
            reading, path = self.reading["members"][name], os.path.join(self.path, name)
            self.loaded[name] = self.model(path) if "is_model" in reading else self.table(path, reading)
        return self.loaded[name]

    def table(self, path: str, reading: Reading) -> Any:
        return (
            frames.load(path, reading, self.session) if reading["library"] == "pyspark" else read_table(path, reading)
        )

    def model(self, path: str) -> Any:
        frames.or_active(self.session)
        return spark_models.load(path)
