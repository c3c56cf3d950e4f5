"""pandas tables from and to Parquet, so that a stage gets what the one before it returned.

Parquet and pyarrow's own notes lose labels that are not strings, categories that are not strings,
and the difference between a Series and a frame. Those go in a note of ckb's, in the file's footer.
So do row numbers that a filter or a sort left behind, which as a column would show up in SQL.
"""

import base64
import importlib
import json
import zlib
from typing import Any

from .errors import Mismatch

NOTE = b"ckb.pandas"
# Readers refuse a footer that is much larger.
LARGEST_NOTE = 16 << 20
EXACT_IN_A_FLOAT = 2**53


def write(table: Any, path: str) -> None:
    pandas, arrow, parquet = map(importlib.import_module, ("pandas", "pyarrow", "pyarrow.parquet"))
    note: dict[str, Any] = {}
    if isinstance(table, pandas.Series):
        note.update(is_series=True, is_unnamed=table.name is None)
        table = table.to_frame("value" if table.name is None else table.name)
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
    stored = arrow.Table.from_pandas(frame, preserve_index=is_a_column)
    with parquet.ParquetWriter(path, stored.schema) as writer:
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


def read_some(path: str, columns: list[str]) -> Any:
    frame = read(path, columns=columns)
    return frame.reset_index(drop=not {*frame.index.names} & {*columns})[columns].rename_axis(columns=None)


def read(path: str, as_series: bool | None = False, columns: list[str] | None = None) -> Any:
    """With `as_series` None, a table is a Series if it was returned as one."""
    pandas, parquet = map(importlib.import_module, ("pandas", "pyarrow.parquet"))
    with parquet.ParquetFile(path) as file:
        table, note = file.read(columns), json.loads((file.metadata.metadata or {}).get(NOTE, "{}"))
    if columns:
        note = {"categories": {name: kind for name, kind in note.get("categories", {}).items() if name in columns}}
    frame = table.to_pandas()
    for name, column in zip(table.column_names, table.columns, strict=True):
        # pandas makes floats of integers with nulls, which would change a long id.
        is_rounded = (
            column.null_count and str(column.type) == "int64" and name in frame and frame[name].dtype.kind == "f"
        )
        if is_rounded and frame[name].abs().max() >= EXACT_IN_A_FLOAT:
            frame[name] = column.to_pandas(types_mapper=lambda _: pandas.Int64Dtype()).array
    for name, (categories, is_ordered) in note.get("categories", {}).items():
        frame[name] = frame[name].astype(pandas.CategoricalDtype(categories, is_ordered))
    if "row_numbers" in note:
        steps = zlib.decompress(base64.b64decode(note["row_numbers"]))
        frame.index = importlib.import_module("numpy").frombuffer(steps, "<i8").cumsum()
    if "labels" in note:
        labels = pandas.Index([tuple(label) if isinstance(label, list) else label for label in note["labels"]])
        frame.columns = labels.set_names(note["label_names"]) if labels.nlevels == len(note["label_names"]) else labels
    if not (note.get("is_series") if as_series is None else as_series):
        return frame
    if frame.shape[1] != 1:
        raise Mismatch(f"a table of {frame.shape[1]} columns cannot arrive as a Series")
    return frame.iloc[:, 0].rename(None) if note.get("is_unnamed") else frame.iloc[:, 0]
