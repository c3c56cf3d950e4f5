"""Looking at sources: very many small files, and one large one."""

import json
import os

from graph import DVC_SETUP
from measure import Bench, Contender, report, require

PIPELINE = "sources: {data: data}\nstages: {count: {run: 'find $data -type f | wc -l > $out', out: count.txt}}"
GIT = "git -c user.name=bench -c user.email=bench@localhost -c gc.auto=0 -c maintenance.auto=false"


def status_of(bench: Bench, count: int) -> Contender:
    """Of a built project whose source has this many files of 1 KB, a thousand to a folder."""
    for number in range(count):
        path = bench.folder / f"data/{number // 1000}/{number}.txt"
        if number % 1000 == 0:
            path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(f"{number:<1023}\n")
    bench.write({"ckb.yaml": PIPELINE})
    require(int(bench.shell("sleep 0.1; ckb build 2> /dev/null; cat count.txt")) == count, "ckb saw other files")
    return bench.contender("ckb", "ckb status --check")


def many(bench: Bench) -> None:
    ckb, git = status_of(bench, 100_000), bench.contender("git", "git status -uno --porcelain")
    bench.shell(f"git init -q && git add data && {GIT} commit -qm data")
    bench.race(ckb, git)
    require(git.stdout == "", "git sees a change")
    report("100,000 files, unchanged", ckb, git, at_most=1.5)
    if not bench.is_quick:
        own = bench.inside("dvc")
        own.shell(f"cp -r ../data . && {DVC_SETUP} && dvc add -q data")
        bench.race(ckb, dvc := own.contender("DVC", "dvc status -q"))
        report("", ckb, dvc)


def big(bench: Bench) -> None:
    block = os.urandom(1 << 20)
    with open(bench.folder / "data", "wb") as file:
        for number in range(2048):
            file.write(block[number:] + block[:number])
    bench.write({"ckb.yaml": "sources: {data: data}\nstages: {copy: {run: 'cp $data $out', out: copy}}"})
    ckb, b3sum = bench.contender("ckb", "ckb status", "rm -rf .ckb"), bench.contender("b3sum", "b3sum data")
    bench.race(ckb, b3sum)
    digest = json.loads(bench.shell("ckb build --json 2> /dev/null"))["targets"]["copy"]["digest"]
    require(b3sum.stdout.startswith(digest), "the digests differ")
    report("2 GiB, at first sight", ckb, b3sum, at_most=1.25)
