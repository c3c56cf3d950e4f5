"""A small file for each day, a sum for each file, and a total over the sums. Snakemake sums with awk."""

import datetime
import random
from dataclasses import replace

from measure import Bench, Contender, report, require

DAYS = 10_000
PIPELINE = """
sources:
  logs: logs/{day:date}.csv
stages:
  daily:
    each: day
    sql: SELECT shop, sum(amount) AS total FROM logs GROUP BY shop
  totals:
    sql: SELECT shop, sum(total) AS total FROM daily GROUP BY shop ORDER BY shop
"""
SNAKEFILE = """
rule totals:
    input: expand("daily/{day}.csv", day=glob_wildcards("logs/{day}.csv").day)
    output: "totals.csv"
    shell: "(echo shop,total; find daily -name '*.csv' | xargs cat | awk -F, -f sum.awk | sort) > {output}"

rule daily:
    input: "logs/{day}.csv"
    output: "daily/{day}.csv"
    shell: "awk -F, -f sum.awk {input} > {output}"
"""
# With its default scheduler, Snakemake weighs a thousand waiting jobs before it starts each one, and would take hours.
SNAKEMAKE = "snakemake --cores 2 --quiet --scheduler greedy --scheduler-subsample 4"
SUM = '$1 != "shop" { total[$1] += $2 } END { for (shop in total) print shop "," total[shop] }'
# Moved, not deleted, for the reason that graph.py gives.
CLEAN = "mkdir -p .ckb out && mv .ckb out $(mktemp -d ../old-XXXXXX)"


def add_day(bench: Bench, number: int) -> None:
    chance, day = random.Random(number), datetime.date(1990, 1, 1) + datetime.timedelta(number)
    rows = "".join(f"shop{chance.randrange(10)},{chance.randrange(1000)}\n" for _ in range(50))
    bench.inside("logs").write({f"{day}.csv": f"shop,amount\n{rows}"})


def project(bench: Bench, days: int) -> Bench:
    bench.write({"ckb.yaml": PIPELINE, "Snakefile": SNAKEFILE, "sum.awk": SUM})
    for number in range(days):
        add_day(bench, number)
    return bench


def first_build(bench: Bench) -> Contender:
    return bench.contender("ckb", "ckb build -j2", CLEAN)


def with_one_more(contenders: list[Contender], days: list[int], rounds: int) -> list[Contender]:
    """Times each of the built projects after a new file, which is another one in every round."""
    again = [replace(one, reset="", seconds=[], megabytes=0) for one in contenders]
    for turn in range(rounds):
        for one, count in zip(again, days, strict=True):
            add_day(Bench(one.folder, 0, True), count + turn)
            one.run()
    return again


def compare(workload: str, ckb: Contender, peer: Contender) -> None:
    totals = Bench(ckb.folder, 0, True).shell("ckb show totals --format csv")
    require(totals == (peer.folder / "totals.csv").read_text(), "Snakemake and ckb give different totals")
    report(workload, ckb, peer, at_most=1 / 20)


def run(bench: Bench) -> None:
    days = DAYS // 10 if bench.is_quick else DAYS
    ckb = first_build(project(bench.inside("ckb"), days))
    peer = project(bench.inside("Snakemake"), days).contender("Snakemake", SNAKEMAKE)
    # Snakemake takes minutes, so it runs once, between two of ckb's runs.
    for one in (ckb, peer, ckb, ckb):
        one.run()
    compare(f"{days:,} pieces, cold", ckb, peer)
    compare("one more file", *with_one_more([ckb, peer], [days, days], min(bench.rounds, 3)))
