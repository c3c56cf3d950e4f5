"""Times whole processes in turns, so that a slow moment of the machine hits all of them alike."""

import statistics
import subprocess
import time
from dataclasses import dataclass, field
from pathlib import Path


@dataclass
class Contender:
    name: str
    command: str
    # Not timed. It runs before each timed run.
    reset: str = "true"
    seconds: list[float] = field(default_factory=list)
    stdout: str = ""

    @property
    def median(self) -> float:
        return statistics.median(self.seconds)

    def run(self, folder: Path) -> float:
        subprocess.run(self.reset, shell=True, cwd=folder, check=True)
        started = time.perf_counter()
        done = subprocess.run(f"exec {self.command}", shell=True, cwd=folder, capture_output=True, text=True)
        seconds = time.perf_counter() - started
        if done.returncode != 0:
            raise SystemExit(f"{self.name} failed:\n{done.stderr[-2000:]}")
        self.stdout = done.stdout
        return seconds


def race(folder: Path, rounds: int, *contenders: Contender) -> None:
    """One more round comes first and is not counted, for the page cache and Python's bytecode."""
    for contender in contenders:
        contender.run(folder)
    for _ in range(rounds):
        for contender in contenders:
            contender.seconds.append(contender.run(folder))


def report(workload: str, ckb: Contender, peer: Contender, at_most: float | None = None) -> None:
    ratio = ckb.median / peer.median
    verdict = "" if at_most is None else f"  target {at_most:.3g}: {'met' if ratio <= at_most else 'MISSED'}"
    print(f"{workload:<24} ckb {ckb.median:7.3f} s  {peer.name:<12} {peer.median:7.3f} s  ratio {ratio:.3g}{verdict}")
