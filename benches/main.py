"""Runs each workload in a fresh folder, and prints medians, peak memory and ratios."""

import argparse
import importlib.metadata
import os
import platform
import tempfile
from pathlib import Path

import files
import graph
import growth
import pieces
import replay
import shops
import sweep
import tpch
import watching
from measure import Bench

WORKLOADS = {
    "idle": graph.idle,
    "cold": graph.cold,
    "files": files.many,
    "big": files.big,
    "pieces": pieces.run,
    "shops": shops.run,
    "tpch": tpch.run,
    "sweep": sweep.run,
    "watching": watching.run,
    "replay": replay.run,
    "growth": growth.run,
}
PACKAGES = ("ninja", "dvc", "snakemake", "luigi", "duckdb", "polars", "pyspark", "scikit-learn")

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="benches/run", description=__doc__)
    parser.add_argument("workloads", nargs="*", help=f"any of: {', '.join(WORKLOADS)} (default: all)")
    parser.add_argument("--rounds", type=int, default=7, help="timed runs of each contender (default: 7)")
    parser.add_argument("--quick", action="store_true", help="leave out the slow peers, and growth unless it is named")
    parser.add_argument("--keep", type=Path, metavar="DIR", help="work in this folder and leave it, for profiling")
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.workloads if name not in WORKLOADS]:
        parser.error(f"there is no workload {unknown[0]}")
    tools = (
        Bench(Path(), 0, True).shell("for tool in ckb make git b3sum; do $tool --version | sed 1q; done").splitlines()
    )
    versions = [*tools, *(f"{name} {importlib.metadata.version(name)}" for name in PACKAGES)]
    print(f"{os.cpu_count()} cores, {platform.system()} {platform.release()}; {', '.join(versions)}", flush=True)
    for name in arguments.workloads or [name for name in WORKLOADS if name != "growth" or not arguments.quick]:
        with tempfile.TemporaryDirectory() as folder:
            WORKLOADS[name](Bench(arguments.keep or Path(folder), arguments.rounds, arguments.quick).inside(name))
