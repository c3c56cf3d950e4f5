"""pandas-on-Spark frames, as the Spark DataFrames that are stored for them, and back.

As with pandas, an index of unnamed integers is taken for row numbers and dropped. Any other becomes columns.
"""

import importlib
import warnings
from typing import Any

# In the metadata of a column that was a level of the index. It holds the level's name, or "" if it had none.
# False takes the mark back, since Spark's optimizer drops a step that only empties a column's metadata.
INDEX_MARK = "ckb.index"
MODULES = {"pyspark.pandas.frame": "DataFrame", "pyspark.pandas.series": "Series"}


def shape_of(kind: Any) -> str | None:
    """Whether a class is pandas-on-Spark's "DataFrame", its "Series", or neither."""
    bases = kind.__mro__ if isinstance(kind, type) else ()
    return next((base.__name__ for base in bases if MODULES.get(base.__module__) == base.__name__), None)


def to_spark(table: Any) -> Any:
    """Anything that is not of pandas-on-Spark is returned as it is."""
    if not shape_of(type(table)):
        return table
    frame = table.to_frame() if shape_of(type(table)) == "Series" else table.copy()
    names = list(frame.index.names)
    # pandas-on-Spark refuses the name that pandas gives such a column, `__index_level_0__`.
    levels = [f"__index_{level}__" for level in range(len(names))]
    frame.index.names = levels
    frame = frame.reset_index()
    # Spark holds only the codes of a categorical.
    for label, dtype in frame.dtypes.items():
        if dtype.name == "category":
            frame[label] = values_of(frame[label])
    with warnings.catch_warnings():
        # It warns that the index is lost, and that is in columns by now.
        warnings.simplefilter("ignore")
        plain = frame.to_spark()
    plain = without_marks(plain.toDF(*levels, *plain.columns[len(levels) :]))
    if names == [None] and table.index.dtype.kind in "iu":
        return plain.drop(*levels)
    for level, name in zip(levels, names, strict=True):
        label = "" if name is None else str(name)
        plain = plain.withMetadata(level, {INDEX_MARK: label})
        if label and label.lower() not in map(str.lower, plain.columns):
            plain = plain.withColumnRenamed(level, label)
    return plain


def values_of(categorical: Any) -> Any:
    functions = importlib.import_module("pyspark.sql.functions")
    values = functions.array(*map(functions.lit, categorical.cat.categories.tolist()))
    # The code of a missing value is -1.
    return categorical.cat.codes.spark.transform(lambda code: functions.when(code >= 0, values[code.cast("int")]))


def from_spark(frame: Any, kind: Any) -> Any:
    """`frame` as the class `kind` if that is of pandas-on-Spark, and else as a plain Spark DataFrame."""
    if not shape_of(kind):
        return without_marks(frame)
    levels = index_of(frame)
    table = without_marks(frame).pandas_api(index_col=list(levels) or None)
    if levels:
        table.index.names = [name or None for name in levels.values()]
    return table[table.columns[0]] if shape_of(kind) == "Series" else table


def index_of(frame: Any) -> dict[str, str]:
    """The marked columns, each with the name of its level."""
    marks = {field.name: field.metadata.get(INDEX_MARK) for field in frame.schema}
    return {column: name for column, name in marks.items() if isinstance(name, str)}


def without_marks(frame: Any) -> Any:
    """Spark carries metadata along with a column, into tables of which it is no index."""
    for column in index_of(frame):
        # `withMetadata` would take a dot in the name for a field of a struct.
        frame = frame.withColumnRenamed(column, "__marked__").withMetadata("__marked__", {INDEX_MARK: False})
        frame = frame.withColumnRenamed("__marked__", column)
    return frame
