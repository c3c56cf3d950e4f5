"""Tables of each library, from and to Parquet. A library is imported only when it is asked for."""

import importlib
import os
from collections.abc import Callable, Iterator, MutableMapping
from pathlib import Path
from typing import Any

from . import pandas_tables, spark_tables

Reader = Callable[[str], Any]


def read_arrow(path: str, columns: list[str] | None = None) -> Any:
    with importlib.import_module("pyarrow.parquet").ParquetFile(path) as file:
        return file.read(columns)


def read_default(path: str) -> Any:
    return pandas_tables.read(path, as_series=None)


def scan_arrow(path: str) -> Any:
    return importlib.import_module("pyarrow.dataset").dataset(path, format="parquet")


def scan_polars(path: str) -> Any:
    return importlib.import_module("polars").scan_parquet(path, glob=False, hive_partitioning=False)


def read_polars(path: str) -> Any:
    return scan_polars(path).collect()


READERS: dict[tuple[str, str], Reader] = {
    ("pandas", "DataFrame"): pandas_tables.read,
    ("pandas", "Series"): lambda path: pandas_tables.read(path, as_series=True),
    ("polars", "Series"): lambda path: read_polars(path).to_series(),
    ("polars", "DataFrame"): read_polars,
    ("polars", "LazyFrame"): scan_polars,
    ("pyarrow", "Table"): read_arrow,
    ("pyarrow", "Dataset"): scan_arrow,
}
SOME_COLUMNS: dict[Reader | None, Callable[[str, list[str]], Any]] = {
    read_default: pandas_tables.read_some,
    pandas_tables.read: pandas_tables.read_some,
    read_polars: lambda path, columns: scan_polars(path).select(columns).collect(),
    scan_polars: lambda path, columns: scan_polars(path).select(columns),
    read_arrow: lambda path, columns: read_arrow(path, columns).replace_schema_metadata(),
}
SPARK_FRAME = ("pyspark", "DataFrame")
OTHER_TABLES = {("pyarrow", "RecordBatch"), SPARK_FRAME}


def identity(kind: type) -> tuple[str, str]:
    """A class's package and name, by which it is known without importing anything."""
    return kind.__module__.partition(".")[0], kind.__name__


def kind_of(value: object) -> tuple[str, str] | None:
    return next((found for found in map(identity, type(value).__mro__) if found in {*READERS, *OTHER_TABLES}), None)


def write(table: Any, path: str, holds_any_class: bool = False) -> None:
    library, name = kind_of(table) or ("", "")
    if library == "pyspark":
        return spark_tables.write(table, path)
    if library == "pandas":
        return pandas_tables.write(table, path, holds_any_class)
    if library == "polars":
        # Streaming would cut row groups where its threads happen to, and the bytes would vary.
        frame = table.collect() if name == "LazyFrame" else table.to_frame() if name == "Series" else table
        frame.rechunk().write_parquet(path, compression="snappy")
        return
    parquet = importlib.import_module("pyarrow.parquet")
    with parquet.ParquetWriter(path, table.schema) as writer:
        for piece in table.to_batches() if name == "Dataset" else [table]:
            writer.write(piece)


class Members(MutableMapping[str, Any]):
    """A dict of tables, each read when it is first used. It is also the folder that holds them."""

    def __init__(self, folder: str, read: Reader) -> None:
        self._folder, self._read = Path(folder), read
        self._names = sorted(name.removesuffix(".parquet") for name in os.listdir(folder))
        self._loaded: dict[str, Any] = {}

    def __getitem__(self, name: str) -> Any:
        if name not in self._names:
            raise KeyError(f"{name!r}; the members are {', '.join(self._names)}")
        if name not in self._loaded:
            self._loaded[name] = self._read(pandas_tables.Returned(self._folder / f"{name}.parquet"))
        return self._loaded[name]

    def __setitem__(self, name: str, table: Any) -> None:
        self._names += [] if name in self._names else [name]
        self._loaded[name] = table

    def __delitem__(self, name: str) -> None:
        self._loaded.pop(name, None)
        self._names = [other for other in self._names if other != name]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name not in self._names:
            raise AttributeError(f"there is no member {name!r}")
        return self[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    def __fspath__(self) -> str:
        return str(self._folder)

    def __truediv__(self, name: str) -> Path:
        return self._folder / name

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)

    def __repr__(self) -> str:
        return f"<tables {', '.join(self._names)}>"
