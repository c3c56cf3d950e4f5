"""Times whole processes in turns, so that a slow moment of the machine hits all of them alike."""

import statistics
import subprocess
import sys
import tempfile
from dataclasses import dataclass, field, replace
from pathlib import Path

STOPWATCH = [sys.executable, "-I", "-S", str(Path(__file__).absolute().with_name("stopwatch.py"))]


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
        with tempfile.TemporaryDirectory() as room:
            out, errors, measured = (Path(room, name) for name in ("out", "errors", "measured"))
            with out.open("w") as stdout, errors.open("w") as stderr:
                command = [*STOPWATCH, str(measured), *self.command.split()]
                is_measured = subprocess.call(command, cwd=self.folder, stdout=stdout, stderr=stderr) == 0
            self.stdout = out.read_text()
            failure = f"{self.name} failed:\n{self.stdout[-1000:]}{errors.read_text()[-2000:]}"
            require(is_measured, failure)
            status, seconds, megabytes = map(float, measured.read_text().split())
            require(status == 0, failure)
        self.seconds.append(seconds)
        self.megabytes = max(self.megabytes, megabytes)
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
