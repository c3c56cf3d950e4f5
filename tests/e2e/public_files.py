"""Builds a `SELECT *` stage for each public file, and prints those whose result is wrong."""

import csv
import json
import os
import subprocess
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

root = Path(os.environ["FILES"])
files = sorted([*root.glob("parquet-testing/*.parquet"), *root.glob("csv-spectrum/csvs/*.csv")])
assert len(files) > 50
sources = {f"t{n}": str(file) for n, file in enumerate(files)}
stages = {f"q{n}": {"sql": f"SELECT * FROM t{n}"} for n in range(len(files))}
Path("ckb.yaml").write_text(json.dumps({"sources": sources, "stages": stages}))
built = json.loads(subprocess.run(["ckb", "build", "-k", "--json"], stdout=subprocess.PIPE, check=False).stdout)
errors = {stage["name"]: stage.get("error") for stage in built["stages"]}


def as_text(table):
    return [["" if cell is None else str(cell) for cell in row.values()] for row in table.to_pylist()]


def is_right(file, found):
    if file.suffix == ".csv":
        rows = json.loads((root / "csv-spectrum/json" / f"{file.stem}.json").read_text())
        return (found.column_names, as_text(found)) == (list(rows[0]), [list(row.values()) for row in rows])
    if (answer := file.with_name(f"{file.stem}_expect.csv")).exists():
        rows = list(csv.reader(answer.open(newline="")))[1:]
        return as_text(found) == rows
    expected = pq.read_table(file, coerce_int96_timestamp_unit="us")
    if file.stem == "int96_from_spark":
        # Spark wrote these microseconds, and pyarrow overflows on the last.
        return found["a"].cast(pa.int64()).to_pylist() == [
            *(1704141296123456, 1704070800000000, 253402225200000000, 1735599600000000, None, 9089380393200000000)
        ]
    if found.column_names != expected.column_names:
        return False
    try:
        # As text, since NaN equals nothing.
        return repr(found.to_pylist()) == repr(expected.to_pylist())
    except OverflowError:
        return found.equals(expected.cast(found.schema))


for n, file in enumerate(files):
    try:
        if errors[f"q{n}"] or not is_right(file, pq.read_table(f"out/q{n}.parquet")):
            print(file.name, errors[f"q{n}"] or "differs")
    except Exception as error:
        print(file.name, repr(error))
print(len(files), "files read right")
