"""What watching costs: the same stages with it, and with `watch: false`."""

import json

from graph import CLEAN
from measure import Bench, Contender, report, require, verdict

SHORT_STAGES = 200


def pair(bench: Bench, name: str, stages: dict[str, dict[str, object]]) -> tuple[Contender, Contender]:
    contenders = []
    for title, is_watched in (("ckb", True), ("watch: false", False)):
        own = bench.inside(f"{name}-{is_watched}")
        own.inside("out")
        own.write(
            {"ckb.yaml": json.dumps({"stages": {key: {**stage, "watch": is_watched} for key, stage in stages.items()}})}
        )
        contenders.append(own.contender(title, "ckb build -j1", CLEAN))
    watched, plain = contenders
    bench.race(watched, plain)
    account = json.loads(Bench(watched.folder, 0, True).shell(f"ckb why {next(iter(stages))} --json"))
    require(account["watched"], "this machine cannot watch stages")
    return watched, plain


def run(bench: Bench) -> None:
    stages: dict[str, dict[str, object]] = {
        f"s{number}": {"run": "echo a | cksum > $out", "out": f"out/s{number}"} for number in range(SHORT_STAGES)
    }
    watched, plain = pair(bench, "short", stages)
    report(f"{SHORT_STAGES} trivial stages", watched, plain)
    added = (watched.median - plain.median) / SHORT_STAGES * 1000
    print(f"{'':<28} watching adds {added:.2f} ms to each{verdict('ms', added, 6)}")
    imports: dict[str, dict[str, object]] = {f"s{number}": {"run": "python3 -c 'import pandas'"} for number in range(5)}
    report("5 imports of pandas", *pair(bench, "pandas", imports), at_most=1.15)
