"""Random tables, edits and queries. After each edit, a build with a history must equal one without."""

import json
import os
import random
import subprocess
import tempfile
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

QUERIES = [
    "SELECT {x} FROM {t}",
    "SELECT {x} AS p, {y} AS q FROM {t}",
    "SELECT * FROM {t}",
    "SELECT * EXCLUDE ({x}) FROM {t}",
    "SELECT count(*) FROM {t}",
    "SELECT count({x}) FROM {t} WHERE {y} IS NOT NULL",
    "SELECT {x} FROM (SELECT * FROM {t}) LIMIT 2",
    "SELECT {x} FROM (SELECT DISTINCT * FROM {t}) ORDER BY 1",
    "SELECT {x} AS p, count(DISTINCT {y}) FROM {t} GROUP BY 1 ORDER BY 1",
    "SELECT count(*) FROM {t} NATURAL JOIN other",
    "SELECT n FROM other WHERE EXISTS (SELECT 1 FROM {t} WHERE e IS NOT NULL AND {x} IS NULL)",
    "SELECT p FROM (SELECT * FROM (SELECT {x} AS p FROM {t}) UNION ALL BY NAME SELECT * FROM {t}) ORDER BY 1",
    "SELECT row_number() OVER () AS r, {x} FROM {t}",
]
KINDS = [(pa.int64(), [0, 1, None]), (pa.string(), ["", "x", None]), (pa.float64(), [0.0, -0.0, 1.0, None])]
chance = random.Random(int(os.environ.get("CKB_SEED", 7)))


def column(rows):
    kind, values = chance.choice(KINDS)
    return pa.array(chance.choices(values, k=rows), kind)


def edited(table):
    rows, name = list(range(len(table))), chance.choice(table.column_names)
    at, extra = table.column_names.index(name), chance.choice("deE")
    edits = [
        lambda: table,
        lambda: table.set_column(at, name, column(len(rows))),
        lambda: table.set_column(at, name, table[name].take(chance.sample(rows, len(rows)))),
        lambda: (
            table.drop_columns(extra) if extra in table.column_names else table.append_column(extra, column(len(rows)))
        ),
        lambda: table.select(chance.sample(table.column_names, table.num_columns)),
        lambda: table.take(chance.sample(rows, len(rows))),
        lambda: table.take([*rows[len(rows) > 4 :], chance.choice(rows)]),
    ]
    return chance.choices(edits, [1, 3, 3, 3, 1, 1, 1])[0]()


def build(cache):
    command = ["ckb", "build", "-k", "--json", "-p", "unplaced=1"]
    built = json.loads(
        subprocess.run(command, env={**os.environ, "CKB_CACHE_DIR": cache}, capture_output=True, check=False).stdout
    )
    tables = {name: pq.read_table(target["path"]) for name, target in built["targets"].items()}
    spared = sum(stage["status"] == "cached" and bool(stage["reasons"]) for stage in built["stages"])
    return {name: repr((table.schema.types, table.to_pydict())) for name, table in tables.items()}, spared


stages = {
    "copy": {"run": 'cp "$source" "$out"', "out": "copy.parquet"},
    "other": {"sql": "SELECT 1 AS n, NULL::INT AS e"},
}
for number, query in enumerate(QUERIES * 2):
    x, y = chance.sample("abc", 2)
    stages[f"q{number}"] = {"sql": query.format(t=["source", "copy"][number >= len(QUERIES)], x=x, y=y)}
Path("ckb.yaml").write_text(
    json.dumps({"params": {"unplaced": 0}, "sources": {"source": "t.parquet"}, "stages": stages})
)
table, spared = pa.table({name: column(4) for name in "abc"}), 0
for step in range(int(os.environ.get("CKB_STEPS", 25))):
    table = edited(table)
    pq.write_table(table, "t.parquet", compression=chance.choice(["none", "zstd"]), row_group_size=chance.randint(1, 5))
    with tempfile.TemporaryDirectory() as fresh:
        (found, count), (expected, _) = build(".ckb"), build(fresh)
    assert len(expected) > len(QUERIES), expected
    assert found == expected, (step, [stages[name] for name in expected if found.get(name) != expected[name]])
    spared += count
assert spared > 100, spared
print(spared, "stages were spared, and all equal")
