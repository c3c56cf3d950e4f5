"""pandas tables from and to Parquet, so that one comes back exactly as it was returned.

What Parquet holds exactly is only in Parquet. A column, an index or labels that it would change are
also in the file's supplement. That is a pickle, so it is read only from a file that ckb itself wrote.
"""

import contextlib
import importlib
import json
import warnings
from typing import Any

from . import pandas_parquet, pandas_supplement
from .errors import Mismatch, NoTable, StorageNote

EXACT_TYPES = {
    *(f"{kind}{bits}" for kind in ("int", "uint", "Int", "UInt") for bits in (8, 16, 32, 64)),
    *("float32", "float64", "bool", "boolean", "str"),
    *(f"{kind}64[{unit}]" for kind in ("datetime", "timedelta") for unit in ("ms", "us", "ns")),
}
PLAIN_IN_A_GATHER = {"int32", "int64", "float32", "float64", "bool", "str", "object", "datetime64[us]"}
ARROW_ERRORS = (TypeError, ValueError, NotImplementedError, OverflowError)


class Returned(str):
    """The path of what a function returned and ckb wrote, whose supplement can be trusted as its code is."""


def write(table: Any, path: str, holds_any_class: bool = False) -> None:
    """`holds_any_class` says that the table will be read where the classes of its cells can be imported."""
    pandas = importlib.import_module("pandas")
    note: dict[str, Any] = {}
    # Each piece by its column's position or by its name, with whether Parquet has only its text.
    pieces: dict[int | str, tuple[Any, bool]] = {}
    if isinstance(table, pandas.Series):
        if table.name is not None and type(table.name) is not str:
            pieces["name"] = table.name, False
        note.update(is_series=True, is_unnamed=table.name is None)
        table = table.to_frame("value" if table.name is None else table.name)
    portable = table.copy(deep=False)
    for position, kind in enumerate(table.dtypes):
        if str(kind) not in EXACT_TYPES:
            column = table.iloc[:, position]
            piece, is_only_text = supplement_of_column(column)
            if piece is not None:
                pieces[position] = piece, is_only_text
            if is_only_text:
                portable.isetitem(position, as_text(column))
    if table.columns.empty and len(table):
        # Parquet has no rows where it has no columns.
        pieces.update(index=(table.index, False), labels=(table.columns, False))
    elif not is_row_numbers(table.index):
        back = through_parquet(pandas.DataFrame({"": 0}, index=table.index))
        if back is None or not is_same_index(back.index, table.index):
            pieces["index"] = table.index, back is None
        if back is None:
            portable.index = pandas.Index(as_text(table.index.to_flat_index()))
    if not is_same_index(table.columns, pandas.Index([*dict.fromkeys(map(str, table.columns))])):
        pieces["labels"] = table.columns, False
    if table.attrs:
        pieces["attrs"] = table.attrs, False
        portable.attrs = json.loads(json.dumps(table.attrs, default=str, skipkeys=True))

    stored, about_frame = pandas_parquet.to_arrow(portable)
    note.update(about_frame)
    pickles = {}
    for place, (piece, is_only_text) in pieces.items():
        name = f"column {stored.column_names[place]}" if isinstance(place, int) else place
        if data := pickle_of(name, piece, is_only_text, holds_any_class):
            pickles[name] = data
    if not pickles:
        return pandas_parquet.write(stored, note, path)
    note["supplement"], packed = pandas_supplement.pack(pickles)
    pandas_parquet.write(stored, note, path)
    pandas_supplement.insert(path, packed)


def pickle_of(name: str, piece: Any, is_only_text: bool, holds_any_class: bool) -> bytes | None:
    try:
        data, other_class = pandas_supplement.pickled(piece)
    except Exception as error:
        if is_only_text or holds_any_class:
            raise NoTable(f"its {name} cannot be pickled: {error}") from None
        data, other_class = b"", "object that cannot be pickled"
    if other_class is None or holds_any_class:
        return data
    if is_only_text:
        raise NoTable(f"its {name} holds a {other_class}")
    advice = "to keep those, have the table pickled with an `out` that ends in .pkl"
    warnings.warn(
        f"in its {name}, each {other_class} is stored as its plain value; {advice}", StorageNote, stacklevel=1
    )
    return None


def supplement_of_column(column: Any) -> tuple[Any, bool]:
    """The piece that restores a column, if it needs one, and whether Parquet can hold only its text."""
    pandas = importlib.import_module("pandas")
    if column.dtype == object and {*map(type, column)} <= {str, type(None), float}:
        blanks = {repr(cell): cell for cell in column if type(cell) is not str}
        if len(blanks) <= 1 and blanks.keys() <= {"None", "nan"}:
            # pandas 3 reads text as its own type, and pandas 2 reads a missing one as None.
            is_exact = pandas.Series([""]).dtype == object and "nan" not in blanks
            return None if is_exact else ("text", next(iter(blanks.values()), None)), False
    frame = column.to_frame("").reset_index(drop=True)
    back = through_parquet(frame)
    values = ("values", column.to_numpy() if column.dtype == object else column.array)
    if back is None or column.dtype == object:
        return values, back is None
    if is_same_values(back[""], frame[""]):
        return None, False
    with contextlib.suppress(*ARROW_ERRORS):
        if column.dtype.kind in "mM" and is_same_values(back[""].astype(column.dtype), frame[""]):
            return ("type", column.dtype), False
    return values, False


def through_parquet(frame: Any) -> Any:
    """What a reader would get, or None if Parquet cannot hold it."""
    arrow = importlib.import_module("pyarrow")
    frame.attrs = {}
    try:
        pandas_parquet.write(*pandas_parquet.to_arrow(frame), sink := arrow.BufferOutputStream())
        return pandas_parquet.read(arrow.BufferReader(sink.getvalue()))[0]
    except (*ARROW_ERRORS, OSError):
        return None


def as_text(values: Any) -> Any:
    texts = [None if is_missing else str(cell) for cell, is_missing in zip(values, values.isna(), strict=True)]
    return importlib.import_module("pandas").array(texts, dtype="string")


def is_row_numbers(index: Any) -> bool:
    """Whether it is an index that comes back the same without a trial."""
    if index.names != [None]:
        return False
    if type(index).__name__ == "RangeIndex":
        return bool(index.start == 0 and index.step == 1)
    return bool(index.dtype == "int64" and not index.equals(importlib.import_module("pandas").RangeIndex(len(index))))


def is_same_values(one: Any, other: Any) -> bool:
    if repr(one.dtype) != repr(other.dtype) or one.dtype != other.dtype or not one.equals(other):
        return False
    if str(one.dtype).startswith(("period", "interval")):
        # Only a process that has already written one of these can read them back.
        return False
    if one.dtype == object:
        return all(type(cell) is type(twin) is str for cell, twin in zip(one, other, strict=True))
    if one.dtype == "category":
        return is_same_index(one.dtype.categories, other.dtype.categories)
    # Equal time zones may still be of different libraries.
    return repr(getattr(one.dtype, "tz", None)) == repr(getattr(other.dtype, "tz", None))


def is_same_index(one: Any, other: Any) -> bool:
    if type(one) is not type(other) or repr(one.names) != repr(other.names) or not one.equals(other):
        return False
    if hasattr(one, "levels"):
        return all(map(is_same_index, one.levels, other.levels))
    return getattr(one, "freq", None) == getattr(other, "freq", None) and is_same_values(one, other)


def read_some(path: str, columns: list[str]) -> Any:
    frame, note = pandas_parquet.read(path, columns)
    frame = frame.reset_index(drop=not {*frame.index.names} & {*columns})[columns].rename_axis(columns=None)
    if isinstance(path, Returned) and "supplement" in note:
        pieces = pandas_supplement.read(path, note["supplement"], [f"column {name}" for name in columns])
        return restored(frame, pieces, columns)
    return frame


def read(path: str, as_series: bool | None = False) -> Any:
    """With `as_series` None, a table is a Series if it was returned as one."""
    frame, note = pandas_parquet.read(path)
    pieces = {}
    if isinstance(path, Returned) and "supplement" in note:
        pieces = pandas_supplement.read(path, note["supplement"], [*note["supplement"]])
        names = importlib.import_module("pyarrow.parquet").read_schema(path).names
        frame = restored(frame, pieces, names[: frame.shape[1]])
    if not (note.get("is_series") if as_series is None else as_series):
        return frame
    if frame.shape[1] != 1:
        raise Mismatch(f"a table of {frame.shape[1]} columns cannot arrive as a Series")
    series = frame.iloc[:, 0]
    if note.get("is_unnamed") or "name" in pieces:
        series.name = pieces.get("name")
    return series


def read_gathered(path: str, pieces: list[str], axes: list[str]) -> Any:
    """`path` has the rows of all the pieces in plain types. Pieces with more than that are joined as pandas does it."""
    plain = read(path)
    if all(map(is_plain, pieces)):
        return plain
    joined = importlib.import_module("pandas").concat([read(Returned(piece)) for piece in pieces])
    if joined.index.names == [None] and joined.index.dtype.kind in "iu":
        joined = joined.reset_index(drop=True)
    for axis in reversed(axes):
        if axis in plain and axis not in joined and axis not in joined.index.names:
            joined.insert(0, axis, plain[axis].array)
    return joined


def is_plain(path: str) -> bool:
    """Whether a table has no index of its own, and no type that a gather would lose."""
    notes = importlib.import_module("pyarrow.parquet").read_metadata(path).metadata or {}
    own, about = (json.loads(notes.get(key, "{}")) for key in (pandas_parquet.NOTE, b"pandas"))
    has_index = any(isinstance(index, str) for index in about.get("index_columns", []))
    has_plain_types = all(
        column["numpy_type"] in PLAIN_IN_A_GATHER and column["pandas_type"] != "categorical"
        for column in about.get("columns", [])
    )
    return has_plain_types and not has_index and not own.keys() & {"categories", "labels", "supplement"}


def restored(frame: Any, pieces: dict[str, Any], names: list[str]) -> Any:
    """`names` are those that the frame's columns have in Parquet."""
    pandas = importlib.import_module("pandas")
    if "index" in pieces:
        frame = frame.set_axis(pieces["index"]) if names else pandas.DataFrame(index=pieces["index"])
    for position, name in enumerate(names):
        match pieces.get(f"column {name}"):
            case ("text", blank):
                values = frame.iloc[:, position].to_numpy(dtype=object, na_value=blank, copy=True)
            case ("type", kind):
                values = frame.iloc[:, position].astype(kind).array
            case ("values", values):
                pass
            case _:
                continue
        # Given bare objects, pandas would choose a type for them.
        frame.isetitem(
            position, pandas.Series(values, index=frame.index, dtype=object if values.dtype == object else None)
        )
    if "labels" in pieces:
        frame.columns = pieces["labels"]
    if "attrs" in pieces:
        frame.attrs = pieces["attrs"]
    return frame
