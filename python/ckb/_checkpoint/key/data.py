"""pandas, polars, numpy and Arrow data by content, whatever its chunks or strides."""

import hashlib
import io
import pickle
import sys
from collections.abc import Callable
from typing import Any

from ..._worker.tables import identity

PLAIN_SCALARS = {str, int, float, bool, bytes, type(None)}
# Fewer strings than this are looked at one by one, since they may be the names of files.
FEW = 1000


def describe(value: Any) -> list[object] | None:
    """Values that together stand for this one, or None if it is not such data."""
    for library, name in map(identity, type(value).__mro__):
        if describer := DESCRIBERS.get((library, name)):
            return [*describer(value), *(own_attributes(value) if library in ("pandas", "numpy") else ())]
    return None


def own_attributes(value: Any) -> list[object]:
    """Those that a subclass adds, or the user sets, as in `frame.label = "raw"`."""
    members = getattr(value, "__dict__", {})
    return [item for item in members.items() if not item[0].startswith("_")]


def of_array(array: Any) -> list[object]:
    mask = getattr(array, "mask", None)
    if array.dtype.names:
        # The padding between fields is whatever the memory held.
        return [str(array.dtype), [array[name] for name in array.dtype.names], mask]
    if not array.dtype.hasobject:
        content: object = hashlib.sha256(sys.modules["numpy"].ascontiguousarray(array).reshape(-1).view("u1")).digest()
    else:
        content = array.ravel().tolist()
        if array.size > FEW and isinstance(content, list) and {*map(type, content)} <= PLAIN_SCALARS:
            pickler = pickle.Pickler(buffer := io.BytesIO(), 4)
            # Without this, equal strings differ by whether they are one object.
            pickler.fast = True
            pickler.dump(content)
            content = buffer.getvalue()
    # `ravel` and `reshape` can be told to follow the order in memory.
    return [str(array.dtype), array.shape, array.flags.fnc, content, mask]


def of_pandas_values(values: Any) -> list[object]:
    array = values.array
    if hasattr(array, "categories"):
        return [array.categories, array.codes, array.ordered]
    if hasattr(array, "_pa_array"):
        return [str(values.dtype), array._pa_array]
    return [repr(values.dtype), getattr(array, "_ndarray", array)]


def of_index(index: Any) -> list[object]:
    levels = [of_pandas_values(index.get_level_values(level)) for level in range(index.nlevels)]
    return [list(index.names), levels, getattr(index, "freqstr", None)]


def of_pandas_frame(frame: Any) -> list[object]:
    return [frame.columns, frame.index, frame.attrs, [of_pandas_values(column) for _, column in frame.items()]]


def of_sparse(matrix: Any) -> list[object]:
    """scipy sorts a matrix's indices in place when it is used."""
    rows = matrix.tocsr(copy=True)
    rows.sum_duplicates()
    return [rows.shape, rows.data, rows.indices.astype("i8"), rows.indptr.astype("i8")]


def of_tensor(tensor: Any) -> list[object]:
    values = tensor.detach().cpu().to_dense().contiguous().reshape(-1).view(sys.modules["torch"].uint8)
    return [
        str(tensor.dtype),
        tuple(tensor.shape),
        tensor.requires_grad,
        values.numpy(),
        tensor.is_leaf and tensor.grad,
    ]


def of_arrow(table: Any) -> list[object]:
    arrow = sys.modules["pyarrow"]
    table = table if isinstance(table, arrow.Table) else arrow.table(table if hasattr(table, "schema") else {"": table})
    sink = arrow.BufferOutputStream()
    with arrow.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table.combine_chunks())
    return [hashlib.sha256(sink.getvalue()).digest()]


def of_polars(frame: Any) -> list[object]:
    written = frame.rechunk().write_ipc_stream(None, compat_level=sys.modules["polars"].CompatLevel.oldest())
    return [str(frame.schema), hashlib.sha256(written.getbuffer()).digest()]


DESCRIBERS: dict[tuple[str, str], Callable[[Any], list[object]]] = {
    ("numpy", "ndarray"): of_array,
    ("pandas", "DataFrame"): of_pandas_frame,
    ("pandas", "Series"): lambda series: [series.name, series.index, of_pandas_values(series)],
    ("pandas", "Index"): of_index,
    ("scipy", "_spbase"): of_sparse,
    ("torch", "Tensor"): of_tensor,
    ("polars", "DataFrame"): of_polars,
    ("polars", "Series"): lambda series: of_polars(series.to_frame()),
    # A lazy table may scan files that have changed, so it is its rows that count.
    ("polars", "LazyFrame"): lambda frame: of_polars(frame.collect()),
    ("pyarrow", "Dataset"): lambda dataset: of_arrow(dataset.to_table()),
    **{("pyarrow", name): of_arrow for name in ("Table", "RecordBatch", "Array", "ChunkedArray")},
}
