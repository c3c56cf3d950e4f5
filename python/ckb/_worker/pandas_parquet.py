"""A pandas DataFrame as the Parquet that SQL, Spark and polars read, and as much of it back as that holds.

Labels that are not strings and categories that are not strings go in a note of ckb's, in the file's footer.
So do row numbers that a filter or a sort left behind, which as a column would show up in SQL.
"""

import base64
import importlib
import json
import zlib
from typing import Any

from .column_names import distinct

NOTE = b"ckb.pandas"
# Readers refuse a footer that is much larger.
LARGEST_NOTE = 16 << 20
EXACT_IN_A_FLOAT = 2**53


def to_arrow(table: Any) -> tuple[Any, dict[str, Any]]:
    """The Arrow table to write, and the note for its footer."""
    pandas, arrow = map(importlib.import_module, ("pandas", "pyarrow"))
    note: dict[str, Any] = {}
    frame = table.copy(deep=False)
    if (
        frame.columns.nlevels > 1
        or isinstance(frame.columns, pandas.CategoricalIndex)
        or not all(type(label) is str for label in frame.columns)
    ):
        note["labels"], note["label_names"] = (
            [plain(label) for label in frame.columns],
            plain(tuple(frame.columns.names)),
        )
        frame.columns = [str(label) for label in note["labels"]]
    if not frame.columns.is_unique:
        frame.columns = distinct(list(frame.columns))
    for name in frame.select_dtypes("category"):
        frame[name] = values = without_intervals(frame[name].array)
        if values.categories.dtype.kind in "biuf":
            note.setdefault("categories", {})[name] = [values.categories.tolist(), bool(values.ordered)]
    levels = [without_intervals(frame.index.get_level_values(level)) for level in range(frame.index.nlevels)]
    frame.index = pandas.MultiIndex.from_arrays(levels) if len(levels) > 1 else levels[0]
    is_a_column = frame.index.names != [None] or (len(frame) > 0 and frame.index.dtype.kind not in "iu")
    if not is_a_column and not frame.index.equals(pandas.RangeIndex(len(frame))):
        steps = importlib.import_module("numpy").diff(frame.index.to_numpy("<i8"), prepend=0)
        packed = base64.b64encode(zlib.compress(steps.tobytes(), 1)).decode()
        is_a_column = len(packed) > LARGEST_NOTE
        note.update({} if is_a_column else {"row_numbers": packed})
    return arrow.Table.from_pandas(frame, preserve_index=is_a_column), note


def write(stored: Any, note: dict[str, Any], sink: Any) -> None:
    with importlib.import_module("pyarrow.parquet").ParquetWriter(sink, stored.schema) as writer:
        writer.write(stored)
        if note:
            writer.add_key_value_metadata({NOTE: json.dumps(note)})


def plain(label: Any) -> Any:
    """A label as JSON can hold it: as text, unless it is a number, a boolean or a tuple of labels."""
    if isinstance(label, tuple):
        return tuple(map(plain, label))
    value = label.item() if type(label).__module__ == "numpy" else label
    return value if value is None or type(value) in (bool, int, float, str) else str(label)


def without_intervals(values: Any) -> Any:
    """The bins of `pd.cut` become their text."""
    if hasattr(values, "categories") and values.categories.dtype.name.startswith("interval"):
        return values.rename_categories(str)
    return values


def read(source: Any, columns: list[str] | None = None) -> tuple[Any, dict[str, Any]]:
    """The DataFrame, and the note in the file's footer."""
    pandas, parquet = map(importlib.import_module, ("pandas", "pyarrow.parquet"))
    with parquet.ParquetFile(source) as file:
        table, note = file.read(columns), json.loads((file.metadata.metadata or {}).get(NOTE, "{}"))
    if note.get("is_group") and any(field.metadata for field in table.schema):
        # pandas tells pyarrow of its periods and intervals only once it has converted one.
        importlib.import_module("pyarrow").array(pandas.array([], dtype="period[D]"))
        with parquet.ParquetFile(source) as file:
            table = file.read(columns)
    frame = table.to_pandas()
    for name, column in zip(table.column_names, table.columns, strict=True):
        # pandas makes floats of integers with nulls, which would change a long id.
        is_rounded = (
            column.null_count and str(column.type) == "int64" and name in frame and frame[name].dtype.kind == "f"
        )
        if is_rounded and frame[name].abs().max() >= EXACT_IN_A_FLOAT:
            frame[name] = column.to_pandas(types_mapper=lambda _: pandas.Int64Dtype()).array
    for name, (categories, is_ordered) in note.get("categories", {}).items():
        if not columns or name in columns:
            frame[name] = frame[name].astype(pandas.CategoricalDtype(categories, is_ordered))
    for position, kind in enumerate(frame.dtypes):
        # These share Arrow's memory, which cannot be written to.
        if isinstance(kind, pandas.api.extensions.ExtensionDtype):
            frame.isetitem(position, frame.iloc[:, position].array.copy())
    if "row_numbers" in note and not columns:
        steps = zlib.decompress(base64.b64decode(note["row_numbers"]))
        frame.index = importlib.import_module("numpy").frombuffer(steps, "<i8").cumsum()
    if "labels" in note and not columns:
        labels = pandas.Index([tuple(label) if isinstance(label, list) else label for label in note["labels"]])
        frame.columns = labels.set_names(note["label_names"]) if labels.nlevels == len(note["label_names"]) else labels
    return frame, note
