"""Times whole processes in turns, so that a slow moment of the machine hits all of them alike.

A child's peak memory is never given as less than this process's own, so nothing large is imported here.
"""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass, field, replace
from pathlib import Path


@dataclass
class Contender:
    name: str
    command: str
    folder: Path
    # Not timed. It runs before each timed run.
    reset: str = ""
    seconds: list[float] = field(default_factory=list)
    # Of its largest process.
    megabytes: float = 0
    stdout: str = ""

    @property
    def median(self) -> float:
        return statistics.median(self.seconds)

    def run(self) -> "Contender":
        if self.reset:
            subprocess.run(f"{self.reset} && sync", shell=True, cwd=self.folder, check=True)
        with tempfile.TemporaryFile("w+") as out, tempfile.TemporaryFile("w+") as errors:
            started = time.perf_counter()
            child = subprocess.Popen(self.command.split(), cwd=self.folder, stdout=out, stderr=errors)
            _, status, usage = os.wait4(child.pid, 0)
            self.seconds.append(time.perf_counter() - started)
            child.returncode = status
            out.seek(0)
            errors.seek(0)
            self.stdout = out.read()
            require(status == 0, f"{self.name} failed:\n{self.stdout[-1000:]}{errors.read()[-2000:]}")
        self.megabytes = max(self.megabytes, usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e6 / 1024))
        return self


@dataclass
class Bench:
    folder: Path
    rounds: int
    is_quick: bool

    def inside(self, name: str) -> "Bench":
        (self.folder / name).mkdir(parents=True, exist_ok=True)
        return replace(self, folder=self.folder / name)

    def write(self, files: dict[str, str]) -> None:
        for name, text in files.items():
            (self.folder / name).write_text(text)

    def shell(self, script: str) -> str:
        return subprocess.check_output(script, shell=True, cwd=self.folder, text=True)

    def python(self, code: str) -> str:
        return subprocess.check_output([sys.executable, "-c", code], cwd=self.folder, text=True)

    def contender(self, name: str, command: str, reset: str = "") -> Contender:
        return Contender(name, command, self.folder, reset)

    def race(self, *contenders: Contender) -> None:
        """Two more rounds come first and are not counted, for the page cache, bytecode and memos."""
        for contender in contenders * 2:
            contender.run().seconds.clear()
            contender.megabytes = 0
        for contender in contenders * self.rounds:
            contender.run()


def require(is_so: bool, otherwise: str) -> None:
    if not is_so:
        raise SystemExit(otherwise)


def verdict(what: str, value: float, at_most: float | None) -> str:
    return "" if at_most is None else f"  {what} at most {at_most:.3g}: {'met' if value <= at_most else 'MISSED'}"


def figures(contender: Contender) -> str:
    name = contender.name + (", once" if len(contender.seconds) == 1 else "")
    return f"{name:<16} {contender.median:8.4f} s {contender.megabytes:5.0f} MB"


def report(
    workload: str, ckb: Contender, peer: Contender, at_most: float | None = None, megabytes: float | None = None
) -> None:
    ratio = ckb.median / peer.median
    targets = verdict("ratio", ratio, at_most) + verdict("MB", ckb.megabytes, megabytes)
    print(f"{workload:<28} {figures(ckb)}  {figures(peer)}  ratio {ratio:<6.3g}{targets}", flush=True)
