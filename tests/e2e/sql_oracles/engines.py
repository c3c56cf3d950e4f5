"""The same tables and queries in ckb, DuckDB and Spark, and whether their answers agree."""

import datetime
import decimal
import json
import math
import os
import re
import subprocess
import tempfile
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq


class Refused(str):
    """An engine's error, in the place of its rows."""


def write_tables(tables):
    folder = Path(tempfile.mkdtemp(dir="."))
    for name, table in tables.items():
        pq.write_table(table, folder / f"{name}.parquet")
    return folder.resolve()


def names_in(folder):
    return [path.stem for path in folder.glob("*.parquet")]


def in_ckb(folder, queries, dialect=None):
    """One build has a stage for each query. One that is refused as the file is read is taken out for the next try."""
    answers, stages = {}, {f"q{number}": query for number, query in enumerate(queries)}
    while True:
        lines = [
            f"  {name}: {json.dumps({'sql': query, **({'dialect': dialect} if dialect else {})}, ensure_ascii=False)}"
            for name, query in stages.items()
        ]
        sources = json.dumps({name: f"{name}.parquet" for name in names_in(folder)})
        (folder / "ckb.yaml").write_text("\n".join([f"sources: {sources}", "stages:", *lines]))
        build = subprocess.run(
            ["ckb", "build", "-k", "--json"], cwd=folder, capture_output=True, text=True, check=False
        )
        if build.returncode != 2:
            break
        line = re.search(r"ckb\.yaml:(\d+)", build.stderr)
        assert line, build.stderr
        name = list(stages)[int(line[1]) - 3]
        answers[name] = Refused(build.stderr.strip())
        del stages[name]
    assert build.returncode in (0, 1), build.stderr
    for stage in json.loads(build.stdout)["stages"]:
        name, failed = stage["name"], stage["status"] == "failed"
        answers[name] = Refused(stage["error"]) if failed else pq.ParquetFile(folder / "out" / f"{name}.parquet").read()
    return [answers[f"q{number}"] for number in range(len(queries))]


def in_duckdb(folder, queries):
    import duckdb

    connection = duckdb.connect(config={"autoinstall_known_extensions": False, "threads": 1})
    # ckb's documented order of nulls.
    connection.execute("SET default_null_order = 'NULLS_LAST_ON_ASC_FIRST_ON_DESC'; SET TimeZone = 'UTC'")
    for name in names_in(folder):
        connection.register(name, pq.read_table(folder / f"{name}.parquet"))

    def answer(query):
        try:
            return connection.sql(query).to_arrow_table()
        except duckdb.Error as error:
            return Refused(error)

    return [answer(query) for query in queries]


def in_spark(folder, queries):
    os.environ["SPARK_LOCAL_IP"] = "127.0.0.1"
    from pyspark.logger import PySparkLogger
    from pyspark.sql import SparkSession

    settings = {
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.log.level": "OFF",
        "spark.sql.session.timeZone": "UTC",
        "spark.sql.shuffle.partitions": "1",
        # Compiling a query takes longer than running it on these few rows.
        "spark.sql.codegen.wholeStage": "false",
        "spark.sql.adaptive.enabled": "false",
    }
    spark = SparkSession.builder.master("local[1]").config(map=settings).getOrCreate()
    PySparkLogger.getLogger("SQLQueryContextLogger").disabled = True
    for name in names_in(folder):
        spark.read.parquet(str(folder / f"{name}.parquet")).createOrReplaceTempView(name)

    def answer(query):
        try:
            return spark.sql(query).toArrow()
        except Exception as error:  # Java's errors come in many classes.
            return Refused(error)

    return [answer(query) for query in queries]


def plain(value, is_strict):
    """DuckDB's types differ from ckb's in ways that `docs/sql.md` states, so against it only the values count."""
    if isinstance(value, pa.MonthDayNano):
        return value if value.months else datetime.timedelta(value.days, microseconds=value.nanoseconds / 1000)
    if isinstance(value, dict):
        return [[name, plain(item, is_strict)] for name, item in value.items()]
    if isinstance(value, (list, tuple)):
        return [plain(item, is_strict) for item in value]
    if is_strict:
        return value
    if isinstance(value, datetime.datetime):
        return value.astimezone(datetime.timezone.utc).replace(tzinfo=None) if value.tzinfo else value
    if isinstance(value, datetime.date):
        return datetime.datetime(value.year, value.month, value.day)
    return float(value) if type(value) in (int, decimal.Decimal) and abs(value) < 2**53 else value


def is_same(one, other):
    if type(one) is not type(other):
        return False
    if isinstance(one, list):
        return len(one) == len(other) and all(map(is_same, one, other))
    if isinstance(one, float):
        return math.isclose(one, other, rel_tol=1e-9, abs_tol=1e-9) or (math.isnan(one) and math.isnan(other))
    return str(one) == str(other) if isinstance(one, decimal.Decimal) else one == other


def place(row):
    return [f"{value + 0:.6g}" if isinstance(value, float) else str(value) for value in row]


def rows_of(table, is_strict, is_ordered):
    rows = [plain(row, is_strict) for row in zip(*(column.to_pylist() for column in table.columns), strict=True)]
    return rows if is_ordered else sorted(rows, key=place)


def difference(query, own, theirs, is_strict):
    """`None` if both give the same rows, or both refuse."""
    if isinstance(own, Refused) or isinstance(theirs, Refused):
        if isinstance(own, Refused) == isinstance(theirs, Refused):
            return None
        return f"ckb refuses: {own[:300]}" if isinstance(own, Refused) else f"the other refuses: {theirs[:200]}"
    is_ordered = re.search(r"ORDER BY [^()]*(\(\w*\))?( DESC)?$", query) is not None
    mine, others = rows_of(own, is_strict, is_ordered), rows_of(theirs, is_strict, is_ordered)
    if "PIVOT" in query and own.column_names != theirs.column_names:
        return f"columns {own.column_names} against {theirs.column_names}"
    if len(mine) != len(others):
        return f"{len(mine)} rows against {len(others)}"
    return next(
        (f"{one} against {other}" for one, other in zip(mine, others, strict=True) if not is_same(one, other)), None
    )


def compare(tables, queries, dialect=None):
    """Gives each query with ckb's answer and the other engine's."""
    folder = write_tables(tables)
    theirs = in_spark(folder, queries) if dialect == "spark" else in_duckdb(folder, queries)
    return zip(queries, in_ckb(folder, queries, dialect), theirs, strict=True)
