"""Replays a history of edits to `examples/from-dvc` under DVC and under ckb, and counts the scripts that really run.

It needs `ckb`, `dvc` and `git` on PATH, and a `python3` there that has PyYAML. The tests run it as a script.
"""

import os
import shutil
import subprocess
import time
from dataclasses import dataclass
from pathlib import Path

from measure import Bench, require

EXAMPLE = Path(__file__).absolute().parent.parent / "examples" / "from-dvc"
# Each script counts itself as its interpreter starts, so the project needs no edit.
COUNTER = """
import os, sys
if sys.orig_argv[1:] and sys.orig_argv[1].startswith("src/"):
    with open(os.environ["REPLAY_RUNS"], "a") as file:
        file.write(sys.orig_argv[1] + "\\n")
"""
# Each commit: its subject, the file, the text that goes, and the text that comes.
HISTORY = [
    ("Raise the penalty", "params.yaml", "penalty: 1.0", "penalty: 5.0"),
    ("Explain the seed", "params.yaml", "seed: 7", "# Any seed will do.\nseed: 7"),
    ("Widen the plot", "params.yaml", "width: 480", "width: 640"),
    ("Describe a helper", "src/common.py", "def read_rows", "# Every value is text.\ndef read_rows"),
    ("Hold out more days", "params.yaml", "test_share: 0.25", "test_share: 0.3"),
    ("Shrink the baseline", "params.yaml", "shrink: 0.0", "shrink: 0.1"),
    ("Report the bias", "src/evaluate.py", '{"mae":', '{"bias": round(statistics.fmean(errors), DIGITS), "mae":'),
    (
        "Add a helper",
        "src/common.py",
        "def predict",
        "def clip(x: float) -> float:\n    return max(x, 0)\n\n\ndef predict",
    ),
    ("Use the helper", "src/common.py", "return sum(weight", "return clip(1) * sum(weight"),
    ("Lower the limit", "params.yaml", "max_rentals: 900", "max_rentals: 800"),
    ("Try without rain", "params.yaml", "use_rain: true", "use_rain: false"),
    ("Go back to rain", "params.yaml", "use_rain: false", "use_rain: true"),
    ("Note an idea", "params.yaml", "featurize:\n", "featurize:\n  lags: [1, 7]\n"),
    ("Reformat the stations", "params.yaml", " [harbour, park, station]", "\n    - harbour\n    - park\n    - station"),
    ("Take more steps", "params.yaml", "steps: 150", "steps: 200"),
    ("Count the stations", "src/clean.py", '{"kept":', '{"stations": len({row["station"] for row in kept}), "kept":'),
    ("Round less", "params.yaml", "digits: 3", "digits: 4"),
    ("Reword a docstring", "src/train_ridge.py", "by coordinate descent", "by descent, one weight at a time"),
    ("Draw larger dots", "src/plot.py", 'r="2"', 'r="3"'),
    ("Rename an option", "dvc.yaml", "--test-share ${", "--test-sh ${"),
    ("Simulate a year", "params.yaml", "days: 240", "days: 365"),
    ("Change the colour", "params.yaml", "colour: steelblue", "colour: tomato"),
    ("Sort JSON's keys", "src/common.py", "indent=2", "indent=2, sort_keys=True"),
    ("Move the comfortable point", "params.yaml", "comfortable_celsius: 21", "comfortable_celsius: 22"),
]


@dataclass
class Checkout:
    folder: Path
    command: str
    runs: int = 0
    seconds: float = 0

    def shell(self, script: str) -> None:
        room = self.folder.parent
        variables = {
            "PYTHONPATH": str(room / "counter"),
            "REPLAY_RUNS": str(room / "runs"),
            # DVC sends nothing, asks for no update, and keeps its index here.
            "DVC_NO_ANALYTICS": "1",
            "CI": "1",
            "DVC_SITE_CACHE_DIR": str(room / "dvc-index"),
        }
        done = subprocess.run(
            ["bash", "-ec", script], cwd=self.folder, env=os.environ | variables, capture_output=True, text=True
        )
        require(done.returncode == 0, f"`{script}` failed:\n{done.stdout}{done.stderr}")

    def build_and_commit(self) -> int:
        log = self.folder.parent / "runs"
        log.write_text("")
        started = time.perf_counter()
        self.shell(self.command)
        self.seconds += time.perf_counter() - started
        self.shell("git add -A; git -c user.name=test -c user.email=test@example.invalid commit -qm edit")
        runs = len(log.read_text().splitlines())
        self.runs += runs
        return runs

    def outputs(self) -> dict[str, bytes]:
        found = {}
        for top in ("data", "models", "reports"):
            for folder, _, names in os.walk(self.folder / top, followlinks=True):
                paths = [Path(folder, name) for name in names if name != ".gitignore"]
                found.update({str(path.relative_to(self.folder)): path.read_bytes() for path in paths})
        return found


def run(bench: Bench) -> None:
    bench.inside("counter").write({"sitecustomize.py": COUNTER})
    dvc, ckb = Checkout(bench.folder / "dvc", "dvc repro"), Checkout(bench.folder / "ckb", "ckb build")
    built = shutil.ignore_patterns("data", "models", "reports", "ckb.yaml", ".ckb", ".*_cache", "__pycache__")
    for checkout in (dvc, ckb):
        shutil.copytree(EXAMPLE, checkout.folder, ignore=built)
        checkout.shell("git init -q; echo __pycache__ >> .gitignore")
    dvc.shell("dvc init -q; dvc config core.check_update false; dvc config core.analytics false")
    for subject, file, old, new in [("Start", "dvc.yaml", "", ""), *HISTORY]:
        for checkout in (dvc, ckb):
            text = (checkout.folder / file).read_text()
            require(old in text, f"{subject}: {file} has no {old!r}")
            (checkout.folder / file).write_text(text.replace(old, new, 1))
        if file == "dvc.yaml":
            ckb.shell("rm -f ckb.yaml; ckb import dvc")
        print(f"{subject:<28} DVC {dvc.build_and_commit()}  ckb {ckb.build_and_commit()}", flush=True)
        theirs, ours = dvc.outputs(), ckb.outputs()
        differing = [name for name in sorted(theirs | ours) if theirs.get(name) != ours.get(name)]
        require(bool(theirs) and not differing, f"after `{subject}`, these outputs differ: {differing}")
    ratio = ckb.seconds / dvc.seconds
    print(f"{len(HISTORY)} edits: DVC ran {dvc.runs} stages and ckb {ckb.runs}, in {ratio:.2f} times DVC's time")


if __name__ == "__main__":
    run(Bench(Path.cwd(), 0, True))
