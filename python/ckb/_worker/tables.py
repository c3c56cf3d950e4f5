"""Tables of each library, from and to Parquet. A library is imported only when it is asked for."""

import importlib
import os
import sys
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

from . import spark_tables

Reader = Callable[[str], Any]


def read_arrow(path: str) -> Any:
    with importlib.import_module("pyarrow.parquet").ParquetFile(path) as file:
        return file.read()


def read_pandas(path: str) -> Any:
    importlib.import_module("pandas")
    return read_arrow(path).to_pandas()


def scan_arrow(path: str) -> Any:
    return importlib.import_module("pyarrow.dataset").dataset(path, format="parquet")


def scan_polars(path: str) -> Any:
    return importlib.import_module("polars").scan_parquet(path, glob=False, hive_partitioning=False)


def read_polars(path: str) -> Any:
    return scan_polars(path).collect()


READERS: dict[tuple[str, str], Reader] = {
    ("pandas", "DataFrame"): read_pandas,
    ("polars", "DataFrame"): read_polars,
    ("polars", "LazyFrame"): scan_polars,
    ("pyarrow", "Table"): read_arrow,
    ("pyarrow", "Dataset"): scan_arrow,
}
SPARK_FRAME = ("pyspark", "DataFrame")
OTHER_TABLES = {("pandas", "Series"), ("polars", "Series"), ("pyarrow", "RecordBatch"), SPARK_FRAME}


def identity(kind: type) -> tuple[str, str]:
    """A class's package and name, by which it is known without importing anything."""
    return kind.__module__.partition(".")[0], kind.__name__


def kind_of(value: object) -> tuple[str, str] | None:
    return next((found for found in map(identity, type(value).__mro__) if found in {*READERS, *OTHER_TABLES}), None)


def write(table: Any, path: str, keeps_any_index: bool = False) -> None:
    library, name = kind_of(table) or ("", "")
    if library == "pyspark":
        return spark_tables.write(table, path)
    if name == "Series":
        table = (
            table.to_frame(table.name if table.name not in (None, "") else "value")
            if library == "pandas"
            else table.to_frame()
        )
    if library == "polars":
        # Streaming would cut row groups where its threads happen to, and the bytes would vary.
        (table.collect() if name == "LazyFrame" else table).rechunk().write_parquet(path, compression="snappy")
        return
    parquet = importlib.import_module("pyarrow.parquet")
    if library == "pandas":
        table = from_pandas(table, keeps_any_index)
    with parquet.ParquetWriter(path, table.schema) as writer:
        for piece in table.to_batches() if name == "Dataset" else [table]:
            writer.write(piece)


def from_pandas(frame: Any, keeps_any_index: bool) -> Any:
    # Unnamed integers are the row numbers that a filter or a sort left behind.
    carries_data = frame.index.names != [None] or (len(frame) > 0 and frame.index.dtype.kind not in "iu")
    # None keeps a range in the metadata, and any other index as a column.
    return sys.modules["pyarrow"].Table.from_pandas(
        frame, preserve_index=carries_data or (None if keeps_any_index else False)
    )


class Members(Mapping[str, Any]):
    """A dict of tables, each read when it is first used. It is also the folder that holds them."""

    def __init__(self, folder: str, read: Reader) -> None:
        self._folder, self._read = Path(folder), read
        self._names = sorted(name.removesuffix(".parquet") for name in os.listdir(folder))
        self._loaded: dict[str, Any] = {}

    def __getitem__(self, name: str) -> Any:
        if name not in self._names:
            raise KeyError(f"{name!r}; the members are {', '.join(self._names)}")
        if name not in self._loaded:
            self._loaded[name] = self._read(str(self._folder / f"{name}.parquet"))
        return self._loaded[name]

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
