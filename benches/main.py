"""Runs each workload in a fresh folder, and prints medians and ratios."""

import argparse
import tempfile
from pathlib import Path

import sweep

WORKLOADS = {"sweep": sweep.run}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="benches/run", description=__doc__)
    parser.add_argument("workloads", nargs="*", help=f"any of: {', '.join(WORKLOADS)} (default: all)")
    parser.add_argument("--rounds", type=int, default=7, help="timed runs of each contender (default: 7)")
    parser.add_argument("--quick", action="store_true", help="leave out the slow peers")
    arguments = parser.parse_args()
    for name in arguments.workloads or WORKLOADS:
        if name not in WORKLOADS:
            parser.error(f"there is no workload {name}")
        with tempfile.TemporaryDirectory() as folder:
            WORKLOADS[name](Path(folder), arguments.rounds, arguments.quick)
