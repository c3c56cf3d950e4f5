"""A table of pandas-on-Spark, as a Spark DataFrame and the labels that go with it.

A stage's result has plain columns for other readers. A checkpoint's only has to come back exactly as it was.
"""

import dataclasses
import importlib
from typing import Any

from ..._worker.spark_pandas import shape_of
from .sql_text import quoted


@dataclasses.dataclass
class Labels:
    is_series: bool
    index_names: list[Any]
    column_labels: list[Any]
    column_label_names: list[Any]
    # The pandas types of the index, and then those of the columns.
    types: list[Any]


def is_table(value: Any) -> bool:
    return shape_of(type(value)) is not None


def split(table: Any) -> tuple[Any, Labels]:
    internal = table._internal.resolved_copy
    frame = internal.spark_frame.select(*internal.index_spark_columns, *internal.data_spark_columns)
    types = [field.dtype for field in (*internal.index_fields, *internal.data_fields)]
    is_series = shape_of(type(table)) == "Series"
    return frame, Labels(is_series, internal.index_names, internal.column_labels, internal.column_label_names, types)


def join(frame: Any, labels: Labels) -> Any:
    library, internal = map(importlib.import_module, ("pyspark.pandas", "pyspark.pandas.internal"))
    columns = [frame[quoted(name)] for name in frame.columns]
    fields = [internal.InternalField(kind, field) for kind, field in zip(labels.types, frame.schema, strict=True)]
    levels = len(labels.index_names)
    table = library.DataFrame(
        internal.InternalFrame(
            spark_frame=frame,
            index_spark_columns=columns[:levels],
            index_names=labels.index_names,
            index_fields=fields[:levels],
            column_labels=labels.column_labels,
            data_spark_columns=columns[levels:],
            data_fields=fields[levels:],
            column_label_names=labels.column_label_names,
        )
    )
    return importlib.import_module("pyspark.pandas.series").first_series(table) if labels.is_series else table
