"""The 22 queries of TPC-H at scale 1, as stages, from Parquet to Parquet. This is no audited TPC-H result."""

import json
import sys

from measure import Bench, report

TABLES = ("customer", "lineitem", "nation", "orders", "part", "partsupp", "region", "supplier")
QUERIES = f"""
import glob, json, sys
sys.path.insert(0, "{sys.prefix}/tpch")
import duckdb
duckdb.load_extension(glob.glob(sys.path[0] + "/**/tpch.duckdb_extension", recursive=True)[0])
queries = duckdb.sql("FROM tpch_queries()").fetchall()
print(json.dumps({{f"q{{number}}": text.strip().rstrip(";") for number, text in queries}}))
"""
PEER = f"""
import json, duckdb
for table in {TABLES}:
    duckdb.sql(f"CREATE VIEW {{table}} AS FROM '{{table}}.parquet'")
for name, stage in json.load(open("ckb.yaml"))["stages"].items():
    duckdb.sql(f"COPY ({{stage['sql']}}) TO 'peer/{{name}}.parquet'")
"""
# The two keep different numbers of digits in a quotient of decimals.
CHECK = """
import math, os, pyarrow.parquet as pq
def cells(path):
    return [cell for row in pq.read_table(path).to_pylist() for cell in row.values()]
for name in os.listdir("peer"):
    for a, b in zip(cells(f"out/{name}"), cells(f"peer/{name}"), strict=True):
        assert a == b or math.isclose(a, b, rel_tol=1e-6, abs_tol=1e-6), (name, a, b)
"""


def run(bench: Bench) -> None:
    bench.shell(
        "[ -e lineitem.parquet ] || tpchgen-cli parquet --scale-factor 1 --output-dir . 2> /dev/null; mkdir -p peer"
    )
    stages = {name: {"sql": text} for name, text in json.loads(bench.python(QUERIES)).items()}
    pipeline = {"sources": {table: f"{table}.parquet" for table in TABLES}, "stages": stages}
    bench.write({"ckb.yaml": json.dumps(pipeline, indent=1), "with_duckdb.py": PEER})
    ckb, duckdb = (
        bench.contender("ckb", "ckb build", "rm -rf .ckb out"),
        bench.contender("DuckDB", "python with_duckdb.py"),
    )
    bench.race(ckb, duckdb)
    bench.python(CHECK)
    report(f"TPC-H, {len(stages)} queries", ckb, duckdb, at_most=1.5)
