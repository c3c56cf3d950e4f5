"""pandas tables that Parquet alone would change, and a strict test that two tables are the same."""

import datetime
import decimal
import pickle
import uuid

import numpy as np
import pandas as pd
import pyarrow as pa


def column(values, dtype=None):
    return pd.DataFrame({"v": pd.Series(values, dtype=dtype)})


def shapes():
    days = pd.date_range("2024-01-01", periods=3, freq="D")
    rows = pd.DataFrame({"k": ["a", "b", "a"], "d": days, "x": [1, 2, 3]})
    noted = rows.copy()
    noted.attrs = {"unit": ("kg", 1), "day": datetime.date(2024, 1, 1)}
    return {
        "plain": rows,
        "lists": column([[1, 2], [3], None]),
        "tuples": column([(1, "a"), (2, "b")]),
        "sets": column([{1}, {2, 3}]),
        "arrays": column([np.ones(2), np.zeros(3)]),
        "dicts": column([{"id": 9007199254740993}, {"tag": "x"}]),
        "empty_dicts": column([{}, {}]),
        "huge_integers": column([2**70, 1]),
        "object_integers": column([1, None], object),
        "object_text": column(["a", None], object),
        "object_text_nan": column(["a", np.nan], object),
        "object_text_both": column(["a", np.nan, None], object),
        "object_nothing": column([None, None], object),
        "mixed": column(["N", 0, 1.5, None]),
        "dates": column([datetime.date(2024, 1, 1), None]),
        "datetimes": column([datetime.datetime(1500, 1, 1), datetime.datetime(2024, 1, 1)], object),
        "decimals": column([decimal.Decimal("1.5"), decimal.Decimal("2.25")]),
        "uuids": column([uuid.UUID(int=1)]),
        "bytes": column([b"a", b"\xff"]),
        "seconds": column(days, "datetime64[s]"),
        "second_spans": column([1, 2], "timedelta64[s]"),
        "zoned": column(days.tz_localize("Asia/Tokyo")),
        "utc": column(days.tz_localize("UTC").as_unit("s")),
        "periods": column(days.to_period("M")),
        "intervals": column(pd.interval_range(0, 2)),
        "bins": column(pd.cut([1, 9], [0, 5, 10])),
        "categories": column(["b", "a"], pd.CategoricalDtype(["b", "unused", "a"], ordered=True)),
        "no_categories": column([], pd.CategoricalDtype(["a", "b"])),
        "blank_categories": column([None, None], "category"),
        "date_categories": column(days, "category"),
        "number_categories": column([2, 1], "category"),
        "masked": column([1, None], "Int64"),
        "masked_floats": column([1.5, None], "Float64"),
        "strings": column(["a", None], "string[python]"),
        "arrow": column([[1], [2]], pd.ArrowDtype(pa.list_(pa.int8()))),
        "arrow_text": column(["a"], pd.ArrowDtype(pa.string())),
        "halves": column([1.5], "float16"),
        "complex": column([1j]),
        "sparse": column([0, 1], pd.SparseDtype(int)),
        "freq": rows.set_axis(days),
        "resampled": rows.set_index("d").resample("2D").x.sum(),
        "period_index": rows.set_axis(days.to_period("D")),
        "mixed_index": rows.set_axis([1, 2, "All"]),
        "binned_index": rows.groupby(pd.cut(rows.x, [0, 2, 4]), observed=False).x.sum(),
        "nested_index": rows.set_index(["k", "d"]).iloc[1:2],
        "repeated_index": rows.assign(v=[[1], [2], [3]]).set_axis([0, 0, 1]),
        "index_as_column": rows.set_index("k", drop=False),
        "sliced": rows[1:],
        "all_kept": rows.set_axis([0, 1, 2]),
        "filtered": rows[rows.x != 2],
        "no_rows": rows[rows.x > 9],
        "no_columns": rows[[]],
        "nothing": pd.DataFrame(),
        "date_labels": rows.pivot(index="k", columns="d", values="x"),
        "number_labels": pd.DataFrame(np.eye(2)),
        "nested_labels": rows.groupby("k").agg({"x": ["min", "max"]}),
        "repeated_labels": pd.concat([rows, rows.assign(x=[[1], [2], [3]])], axis=1),
        "margins": pd.crosstab(rows.k, rows.x, margins=True),
        "described": rows.describe(include="all"),
        "types": rows.dtypes,
        "a_row": rows.iloc[0],
        "unnamed": pd.Series([[1], [2]]),
        "date_name": pd.Series([1], name=days[0]),
        "attrs": noted,
    }


def assert_same(got, want):
    assert type(got) is type(want) and repr(got) == repr(want) and got.attrs == want.attrs, (got, want)
    if isinstance(want, pd.Series):
        assert repr(got.name) == repr(want.name)
        got, want = got.to_frame(), want.to_frame()
    assert repr(got.axes) == repr(want.axes), (got.axes, want.axes)
    pd.testing.assert_frame_equal(got, want, check_exact=True, check_index_type=True, check_column_type=True)
    for position in range(want.shape[1]):
        one, other = got.iloc[:, position], want.iloc[:, position]
        assert repr(one.dtype) == repr(other.dtype)
        assert [pickle.dumps(cell) for cell in one] == [pickle.dumps(cell) for cell in other], (one, other)
        if len(want) and not isinstance(other.dtype, pd.SparseDtype) and other.dtype != object:
            got.iloc[:1, position] = other.array[:1]
