"""Random queries over random tables, in ckb and in DuckDB or Spark. CKB_SEED and CKB_QUERIES vary them."""

import math
import os
import random
import re
import sys
from datetime import date, datetime
from decimal import Decimal

import pyarrow as pa
from engines import Refused, compare, difference

ENGINE = sys.argv[1]
chance = random.Random(int(os.environ.get("CKB_SEED", 1)))

# Sums of these floats are exact, so the order in which an engine adds them changes no comparison.
COLUMNS = {
    "k": ("int", pa.int64(), [0, 1, 2, 3]),
    "n": ("int", pa.int64(), [-7, -1, 0, 2, 5, 40]),
    "x": ("float", pa.float64(), [-2.5, -0.0, 0.0, 0.25, 1.0, 3.0, math.nan, math.inf]),
    "m": ("decimal", pa.decimal128(8, 2), [Decimal(text) for text in ("-1.25", "0.00", "0.05", "19.99")]),
    "s": ("text", pa.string(), ["", "a", "A", "ab", "b a", "é"]),
    "d": ("date", pa.date32(), [date(2023, 12, 31), date(2024, 1, 31), date(2024, 2, 29), date(2024, 3, 1)]),
    "t": ("time", pa.timestamp("us"), [datetime.fromisoformat(text) for text in ("2024-01-31", "2024-02-29T23:59:59")]),
}

# `<kind>` stands for another expression. A form that starts with an engine's name is for that engine alone.
FORMS = {
    "int": "(<int> + <int>) ; (<int> - <int>) ; (<int> * <int>) ; (<int> % 3) ; abs(<int>) ; length(<text>) ; "
    "year(<date>) ; day(<date>) ; dayofweek(<date>) ; hour(<time>) ; "
    "duckdb datediff('day', <date>, <date>) ; spark datediff(<date>, <date>) ; instr(<text>, 'a') ; "
    "CAST(<bool> AS INT) ; spark (<int> DIV 2) ; duckdb (<int> // 2)",
    "float": "(<float> + <float>) ; (<float> * <int>) ; (<float> - <float>) ; (<int> / 4) ; (- <float>) ; "
    "abs(<float>) ; round(<float>) ; CAST(<int> AS DOUBLE) ; (<float> / 2)",
    "decimal": "(<decimal> + <decimal>) ; (<decimal> * <int>) ; (<decimal> - <int>) ; round(<decimal>, 1) ; "
    "abs(<decimal>) ; spark (<decimal> / 7) ; spark (<decimal> * 1.1)",
    "text": "(<text> || <text>) ; upper(<text>) ; substr(<text>, 2) ; replace(<text>, 'a', 'bb') ; trim(<text>) ; "
    "left(<text>, 1) ; CAST(<int> AS STRING) ; CAST(<date> AS STRING) ; concat(<text>, <text>) ; "
    "concat_ws('-', <text>, <text>) ; spark CAST(<float> AS STRING) ; "
    "spark date_format(<date>, 'yyyy-MM') ; duckdb strftime(<date>, '%Y-%m')",
    "date": "last_day(<date>) ; (<date> + 30) ; CAST(<time> AS DATE) ; CAST(<date> + INTERVAL 1 MONTH AS DATE) ; "
    "CAST(date_trunc('week', <date>) AS DATE)",
    "time": "(<time> + INTERVAL 90 MINUTE) ; CAST(<date> AS TIMESTAMP) ; date_trunc('hour', <time>)",
    "bool": "(<bool> AND <bool>) ; (<bool> OR <bool>) ; (NOT <bool>) ; (<same> < <same>) ; (<same> = <same>) ; "
    "(<same> >= <same>) ; (<same> <> <same>) ; (<same> IS NULL) ; (<same> IS DISTINCT FROM <same>) ; "
    "(<same> BETWEEN <same> AND <same>) ; (<same> IN (<same>, <same>)) ; (<int> NOT IN (1, 2, NULL)) ; "
    "(<text> LIKE 'a%') ; (<float> > <int>) ; (<date> < <time>)",
}
OF_ANY_KIND = [
    "coalesce(<same>, <same>)",
    "CASE WHEN <bool> THEN <same> ELSE <same> END",
    "if(<bool>, <same>, NULL)",
    "nullif(<same>, <same>)",
    "greatest(<same>, <same>)",
]
LITERALS = {
    "int": ["0", "2", "(-3)"],
    "text": ["'a'", "''"],
    "date": ["DATE '2024-02-01'"],
    "float": ["CAST(1 AS DOUBLE)"],
}
KINDS = [kind for kind in FORMS if kind != "bool"]


def table(rows):
    columns = {
        name: pa.array(chance.choices([*values, None], k=rows), kind) for name, (_, kind, values) in COLUMNS.items()
    }
    return pa.table({"id": pa.array(range(rows), pa.int64()), **columns})


def for_engine(forms):
    other = "spark " if ENGINE == "duckdb" else "duckdb "
    return [form.removeprefix(f"{ENGINE} ") for form in forms if not form.startswith(other)]


def column(kind, tables):
    return f"{chance.choice(tables)}.{chance.choice([name for name in COLUMNS if COLUMNS[name][0] == kind])}"


def value(kind, tables, depth=2):
    if kind != "bool" and (depth <= 0 or chance.random() < 0.3):
        return (
            chance.choice(LITERALS[kind])
            if kind in LITERALS and depth <= 0 and chance.random() < 0.2
            else column(kind, tables)
        )
    forms = for_engine(FORMS[kind].split(" ; ")) + (OF_ANY_KIND if kind != "bool" else [])
    forms = [form for form in forms if depth > 0 or "<bool>" not in form]
    same = chance.choice(KINDS) if kind == "bool" else kind
    return re.sub(
        r"<(\w+)>", lambda part: value(same if part[1] == "same" else part[1], tables, depth - 1), chance.choice(forms)
    )


def aggregate(tables):
    calls = [
        "count(*)",
        "count(<any>)",
        "sum(<int>)",
        "sum(<float>)",
        "sum(<decimal>)",
        "avg(<int>)",
        "min(<any>)",
        "max(<any>)",
    ]
    return re.sub(
        r"<(\w+)>",
        lambda part: value(chance.choice(KINDS) if part[1] == "any" else part[1], tables, 1),
        chance.choice(calls),
    )


def tie(one, other):
    kind = chance.choice(KINDS)
    return chance.choice(
        [
            f"{one}.k = {other}.k",
            f"{column(kind, [one])} = {column(kind, [other])}",
            f"{one}.k = {other}.k AND {one}.n < {other}.n",
        ]
    )


def condition(tables):
    kind, outer, negation = chance.choice(KINDS), chance.choice(tables), chance.choice(["", "NOT "])
    return chance.choice(
        [
            value("bool", tables),
            value("bool", tables),
            f"{negation}EXISTS (SELECT 1 FROM b z WHERE {tie('z', outer)} AND {value('bool', ['z'], 1)})",
            f"{column(kind, tables)} {negation}IN "
            f"(SELECT {value(kind, ['z'], 1)} FROM b z WHERE {value('bool', ['z'], 1)})",
            f"{column(kind, tables)} < (SELECT max({column(kind, ['z'])}) FROM b z WHERE {tie('z', outer)})",
        ]
    )


def source():
    """What follows the list of columns, and the names of its tables."""
    join = chance.choice(["", "", "JOIN", "LEFT JOIN", "RIGHT JOIN", "FULL JOIN"])
    text, tables = (f"FROM a {join} b ON {tie('a', 'b')}", ["a", "b"]) if join else ("FROM a", ["a"])
    return (f"{text} WHERE {condition(tables)}" if chance.random() < 0.6 else text), tables


def window(tables):
    partition = chance.choice(["", f"PARTITION BY {column(chance.choice(KINDS), tables)} "])
    order = f"ORDER BY {column(chance.choice(KINDS), tables)}{chance.choice(['', ' DESC', ' NULLS FIRST'])}"
    # With the ids, no rows tie.
    total = f"{order}, " + ", ".join(f"{name}.id" for name in tables)
    frame = chance.choice(
        ["2 PRECEDING AND CURRENT ROW", "1 PRECEDING AND 1 FOLLOWING", "CURRENT ROW AND UNBOUNDED FOLLOWING"]
    )
    any_value = column(chance.choice(KINDS), tables)
    by_position = chance.choice(["row_number()", f"lag({any_value})", f"last_value({any_value})"])
    return chance.choice(
        [
            f"{aggregate(tables)} OVER ({partition}{chance.choice(['', order])})",
            f"{aggregate(tables)} OVER ({partition}{total} ROWS BETWEEN {frame})",
            f"{chance.choice(['rank', 'dense_rank', 'percent_rank'])}() OVER ({partition}{order})",
            f"{by_position} OVER ({partition}{total})",
        ]
    )


def query():
    rest, tables = source()
    kind = chance.choice(KINDS)
    one, key = value(kind, tables), value(chance.choice(KINDS), tables, 1)
    combine = chance.choice(["UNION", "UNION ALL", "EXCEPT", "INTERSECT", "EXCEPT ALL", "INTERSECT ALL"])
    return chance.choice(
        [
            f"SELECT {one} AS p, {value('bool', tables)} AS q {rest}",
            f"SELECT DISTINCT {one} AS p {rest}",
            f"SELECT {key} AS g, {aggregate(tables)} AS p, {aggregate(tables)} AS q {rest} GROUP BY 1",
            f"SELECT a.k, a.s, {aggregate(tables)} AS p {rest} GROUP BY ROLLUP (a.k, a.s) HAVING count(*) > 1",
            f"SELECT a.id, {window(tables)} AS p, {window(tables)} AS q {rest}",
            f"SELECT a.id, (SELECT {aggregate(['z'])} FROM b z WHERE {tie('z', 'a')}) AS p {rest}",
            f"SELECT {one} AS p {rest} {combine} SELECT {value(kind, ['b'], 1)} FROM b",
            f"WITH c AS (SELECT {one} AS p {rest}) SELECT p FROM (SELECT p FROM c ORDER BY p DESC LIMIT 5) ORDER BY p",
        ]
    )


def main():
    count = int(os.environ.get("CKB_QUERIES", 300 if ENGINE == "duckdb" else 100))
    tables, queries, is_spark = {"a": table(24), "b": table(12)}, [query() for _ in range(count)], ENGINE == "spark"
    answered = 0
    for text, own, theirs in compare(tables, queries, "spark" if is_spark else None):
        # A query that the other engine cannot run says nothing of ckb.
        if not isinstance(theirs, Refused):
            answered += 1
            # These two give the types of their left side, where Spark widens them.
            is_strict = is_spark and not re.search("EXCEPT|INTERSECT", text)
            if found := difference(text, own, theirs, is_strict):
                print(f"{text}\n    {found}")
    assert answered > 0.9 * count, f"{ENGINE} answered only {answered} of {count}"
    print(f"{answered} queries")


main()
