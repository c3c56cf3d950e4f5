"""Layers of 100 shell stages. Each runs `cksum` over its name and two results of the layer above."""

import json
from collections.abc import Callable

from measure import Bench, Contender, figures, report, require, verdict

WIDTH = 100
Stages = dict[str, list[str]]


def layers(count: int) -> Stages:
    width = min(WIDTH, count) if count > 3 else 1

    def above(layer: int, place: int) -> list[str]:
        return [f"s{layer - 1}_{(place + step) % width}" for step in (0, 1)[:width] if layer]

    return {f"s{n // width}_{n % width}": above(n // width, n % width) for n in range(count)}


def paths(names: list[str]) -> list[str]:
    return [f"out/{name}" for name in names]


def command(name: str, inputs: list[str]) -> str:
    return f"echo {name} | cksum - {' '.join(paths(inputs))} > out/{name}"


def for_ckb(stages: Stages) -> dict[str, str]:
    lines = [
        f"  {name}:\n    run: echo {name} | cksum - {' '.join(f'${one}' for one in inputs)} > $out\n"
        f"    out: out/{name}\n"
        for name, inputs in stages.items()
    ]
    return {"ckb.yaml": "stages:\n" + "".join(lines)}


def for_ninja(stages: Stages) -> dict[str, str]:
    edges = [f"build out/{name}: sum {' '.join(paths(inputs))}\n  name = {name}\n" for name, inputs in stages.items()]
    return {"build.ninja": "rule sum\n  command = echo $name | cksum - $in > $out\n" + "".join(edges)}


def for_make(stages: Stages) -> dict[str, str]:
    rules = [f"out/{name}: {' '.join(paths(inputs))}\n\t{command(name, inputs)}\n" for name, inputs in stages.items()]
    return {"Makefile": f"all: {' '.join(paths([*stages]))}\n" + "".join(rules)}


def for_snakemake(stages: Stages) -> dict[str, str]:
    rules = [
        f"rule {name}:\n    input: {paths(inputs)}\n    output: 'out/{name}'\n    shell: {command(name, inputs)!r}\n"
        for name, inputs in stages.items()
    ]
    return {"Snakefile": f"rule all:\n    input: {paths([*stages])}\n" + "".join(rules)}


def for_dvc(stages: Stages) -> dict[str, str]:
    entries = {
        name: {"cmd": command(name, inputs), "deps": paths(inputs), "outs": paths([name])}
        for name, inputs in stages.items()
    }
    return {"dvc.yaml": json.dumps({"stages": entries})}


def for_luigi(stages: Stages) -> dict[str, str]:
    script = f"""
import subprocess, luigi
STAGES = { ({name: (inputs, command(name, inputs)) for name, inputs in stages.items()}) }
class Stage(luigi.Task):
    name = luigi.Parameter()
    def requires(self):
        return [Stage(name) for name in STAGES[self.name][0]]
    def output(self):
        return luigi.LocalTarget("out/" + self.name)
    def run(self):
        subprocess.run(STAGES[self.name][1], shell=True, check=True)
raise SystemExit(not luigi.build([Stage(name) for name in STAGES], local_scheduler=True, workers=2, log_level="ERROR"))
"""
    return {"flow.py": script}


DVC_SETUP = "dvc init -q -f --no-scm && dvc config core.analytics false && dvc config core.check_update false"
TOOLS: dict[str, tuple[Callable[[Stages], dict[str, str]], str]] = {
    "ckb": (for_ckb, "ckb build -j2"),
    "ninja": (for_ninja, "ninja -j2"),
    "make": (for_make, "make -r -j2"),
    "Luigi": (for_luigi, "python flow.py"),
    "Snakemake": (for_snakemake, "snakemake --cores 2 --quiet"),
    "DVC": (for_dvc, "dvc repro -q"),
}
# Moved, not deleted: without a journal, ext4 steps over every recently freed inode each time that it makes a file.
CLEAN = "mkdir -p .ckb && touch .ninja_log && mv .ckb .ninja_log out $(mktemp -d ../old-XXXXXX) && mkdir out"


def prepare(bench: Bench, tool: str, count: int, reset: str = "") -> Contender:
    own, (files, line) = bench.inside(f"{tool}-{count}"), TOOLS[tool]
    own.inside("out")
    own.write(files(layers(count)))
    if tool == "DVC":
        own.shell(DVC_SETUP)
    return own.contender(tool, line, reset)


def compare(
    workload: str, ckb: Contender, peer: Contender, at_most: float | None = None, megabytes: float | None = None
) -> None:
    answers = [{path.name: path.read_text() for path in (one.folder / "out").iterdir()} for one in (ckb, peer)]
    require(answers[0] == answers[1], f"{peer.name} and ckb made different files")
    report(workload, ckb, peer, at_most, megabytes)


def idle(bench: Bench) -> None:
    ckb, ninja, make = (prepare(bench, tool, 10_000) for tool in ("ckb", "ninja", "make"))
    bench.race(ckb, ninja, make)
    compare("10,000 stages, nothing to do", ckb, ninja, at_most=1, megabytes=100)
    compare("", ckb, make)
    bench.race(small := prepare(bench, "ckb", 3))
    print(f"{'3 stages, nothing to do':<28} {figures(small)}{verdict('seconds', small.median, 0.01)}")
    for tool, count in [] if bench.is_quick else [("Luigi", 1000), ("Snakemake", 1000), ("DVC", 100)]:
        ckb, peer = prepare(bench, "ckb", count), prepare(bench, tool, count)
        bench.race(ckb, peer)
        compare(f"{count:,} stages, nothing to do", ckb, peer)


def cold(bench: Bench) -> None:
    ckb, ninja, make = (prepare(bench, tool, 1000, CLEAN) for tool in ("ckb", "ninja", "make"))
    bench.race(ckb, ninja, make)
    compare("1,000 stages, cold", ckb, ninja, at_most=2)
    compare("", ckb, make)
    larger = prepare(bench, "ckb", 10_000, CLEAN).run()
    report("10,000 against 1,000, cold", larger, ckb, at_most=12)
    if not bench.is_quick:
        compare("1,000 stages, cold", ckb, prepare(bench, "Luigi", 1000).run())
        compare("", ckb, prepare(bench, "Snakemake", 1000).run())
        bench.race(small := prepare(bench, "ckb", 100, CLEAN))
        compare("100 stages, cold", small, prepare(bench, "DVC", 100).run())
