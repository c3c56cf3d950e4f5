"""Runs the queries of a file in ckb and in the engine whose dialect they are in.

A line is a query, or expressions over the table `t` with ` ; ` between them. Both engines must give the same rows.
After `!` both must refuse it, and after `?` ckb alone must.
"""

import math
import sys
from datetime import date, datetime
from decimal import Decimal
from pathlib import Path

import pyarrow as pa
from engines import Refused, compare, difference


def each(make, texts):
    return [None if text == "-" else make(text) for text in texts.split()]


TABLES = {
    "t": pa.table(
        {
            "id": range(1, 8),
            "k": [1, 1, 2, 2, 2, None, 3],
            "n": [5, -7, 0, 12, 3, 12, None],
            "i": pa.array([2, 3, -4, 1, 7, 100, None], pa.int32()),
            "x": [1.5, -2.5, 0.125, 12345678.9, 0.0001, 2.5, None],
            "f": [math.nan, math.inf, -0.0, 0.0, 1.0, -math.inf, None],
            "m": pa.array(each(Decimal, "10.50 -2.25 0.01 99999.99 3.00 7.35 -"), pa.decimal128(10, 2)),
            "b": [True, False, True, True, False, None, None],
            "s": ["Ann Lee", "bob-42 o'neil", "", " Zoë ٢٧ ", "a,b,,c", "x@mail.example.org", None],
            "w": ["paid", "Open", "paid", "Open", "paid", "late", "paid"],
            "digits": ["12", " 7 ", "-3", "0", "+45", "100", None],
            "d": each(date.fromisoformat, "2024-01-31 2024-02-29 2023-12-31 1969-12-30 2024-12-30 2021-01-03 -"),
            "e": each(
                date.fromisoformat, "2024-02-29 2025-02-28 2024-01-01 1970-03-01 2024-03-31 2021-01-03 2020-01-01"
            ),
            "ts": each(
                datetime.fromisoformat,
                "2024-01-31T09:30:15 2024-03-10T23:59:59.25 2024-01-01T00:00:00 1969-12-31T23:59:58.5 "
                "2024-11-03T06:30:00 2021-01-03T12:00:00.000123 -",
            ),
            "l": [[3, 1, 2], [], [5, None, 5], [7], [2, 2, 9], [0, -1], None],
            "j": [
                '{"a":"x","n":2,"o":{"p":[1,2]}}',
                '{"a":null,"n":1.5}',
                '{"b c":true,"a":"é"}',
                "[1,2,3]",
                '{"a":7,"o":{"p":[]}}',
                "{}",
                None,
            ],
        }
    ),
    "u": pa.table(
        {
            "k": [1, 2, 2, 4, None],
            "name": ["one", "two", "again", "four", "none"],
            "since": each(date.fromisoformat, "2024-02-01 1970-01-01 2024-01-01 2020-01-01 2022-01-01"),
            "q1": [1, 2, None, 4, 5],
            "q2": [10, None, 30, 40, 50],
        }
    ),
}


def cases(path):
    for line in path.read_text().splitlines():
        mark, line = (line[0], line[2:]) if line[:2] in ("! ", "? ") else ("", line)
        if line.startswith(("SELECT", "WITH", "FROM", "PIVOT", "UNPIVOT", "VALUES")):
            yield mark, line
        elif line.startswith("of groups: "):
            yield from ((mark, f"SELECT k, {part} AS v FROM t GROUP BY k") for part in line[11:].split(" ; "))
        elif line and not line.startswith("--"):
            yield from ((mark, f"SELECT id, {part} AS v FROM t") for part in line.split(" ; "))


def main(engine):
    marks, queries = zip(*cases(Path(__file__).with_name(f"{engine}.sql")), strict=True)
    is_spark = engine == "spark"
    for mark, (query, own, theirs) in zip(marks, compare(TABLES, queries, "spark" if is_spark else None), strict=True):
        if mark and not isinstance(own, Refused):
            print(f"{query}\n    ckb answers")
        elif not mark and isinstance(own, Refused) and isinstance(theirs, Refused):
            print(f"{query}\n    both refuse: {theirs[:200]}")
        elif mark != "?" and (found := difference(query, own, theirs, is_strict=is_spark)):
            print(f"{query}\n    {found}")
    print(f"{len(queries)} queries")


if __name__ == "__main__":
    main(sys.argv[1])
