"""Each job at ten times its size. Time and memory should grow no faster; the fifth more is for noise and logarithms."""

from collections.abc import Iterable
from dataclasses import replace

import files
import graph
import pieces
import shops
from measure import Bench, Contender, report, require

AT_MOST = 12
SWEEP = "params: {n: 0}\nstages: {point: {run: 'echo $n > $out', out: point.json}}"


def compare(bench: Bench, workload: str, pair: Iterable[Contender], at_most: float = AT_MOST) -> None:
    small, large = pair
    bench.race(small, large)
    report_growth(workload, small, large, at_most)


def report_growth(workload: str, small: Contender, large: Contender, at_most: float) -> None:
    report(workload, replace(large, name="larger"), replace(small, name="smaller"), at_most, at_most * small.megabytes)


def sweep_of(bench: Bench, points: int) -> Contender:
    bench.write({"ckb.yaml": SWEEP, f"{points}.jsonl": "".join(f'{{"n": {n}}}\n' for n in range(points))})
    return bench.contender("ckb", f"ckb sweep point --points {points}.jsonl", "rm -rf .ckb")


def cold_graphs(bench: Bench) -> list[Contender]:
    """A machine's speed drifts in the minutes that the large one takes, so small ones run before and after it."""
    smalls = [graph.prepare(bench.inside(f"graph-{turn}"), "ckb", 10_000) for turn in range(6)]
    large = graph.prepare(bench, "ckb", 100_000)
    for one in [*smalls[:3], large, *smalls[3:]]:
        one.run()
    small = replace(smalls[0], seconds=[one.median for one in smalls])
    report_growth("100,000 stages, cold", small, large, AT_MOST)
    return [small, large]


def many_pieces(bench: Bench) -> None:
    counts = [pieces.DAYS, 10 * pieces.DAYS]
    small, large = (pieces.first_build(pieces.project(bench.inside(f"pieces-{count}"), count)) for count in counts)
    for one in (small, small, large, small):
        one.run()
    report_growth("100,000 pieces, cold", small, large, AT_MOST)
    small, large = pieces.with_one_more([small, large], counts, bench.rounds)
    report_growth("100,000 pieces, one more", small, large, AT_MOST)


def run(bench: Bench) -> None:
    bench = replace(bench, rounds=min(bench.rounds, 3))
    graphs = cold_graphs(bench)
    compare(bench, "100,000 stages, idle", graphs)
    many_pieces(bench)
    folders = [files.status_of(bench.inside(f"files-{count}"), count) for count in (100_000, 1_000_000)]
    compare(bench, "A million files", folders)
    tables = {rows: bench.inside(f"rows-{rows}") for rows in (20_000_000, 200_000_000)}
    compare(bench, "200 million rows", (shops.build_of(own, rows) for rows, own in tables.items()))
    compare(bench, "the same in DuckDB", (shops.peer_of(own, "DuckDB") for own in tables.values()))
    compare(bench, "A sweep of 1,000 points", (sweep_of(bench.inside("sweep"), points) for points in (100, 1000)))

    # The job is the same here, so its cost should be too.
    young, old = (sweep_of(bench.inside(f"records-{count}"), count).run() for count in (100, 100_000))
    require(len(old.stdout.splitlines()) > 100_000, "the sweep made too few records")
    again = [replace(one, command="ckb build", reset="", seconds=[]) for one in (young, old)]
    compare(bench, "100,000 old records, idle", again, at_most=1.5)
    forced = [replace(one, command="ckb build --force point", seconds=[]) for one in again]
    compare(bench, "100,000 old records, a run", forced, at_most=1.5)
