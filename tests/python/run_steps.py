"""Runs the scripts of a table in `steps/`, plainly and with `checkpoint`, and compares what they print and run.

    run_steps.py TABLE first [NAME...]     the plain scripts, and the first cached run
    run_steps.py TABLE later [NAME...]     the second cached run, and one after each edit

The two halves are two processes, so that a key has to hold from one Python and one JVM to the next.

A table starts with what all its scripts share. Each script then has this form:

    === what it shows
    needs: duckdb            a module, `python 3.12` or `pyspark 4`; without it the script is reported as not run
    runs: always             or its executions in the four cached runs. By default, those of the plain script, none,
                             none, and those of the edited plain script
    says: some text          in ckb's messages of the first run
    the code, whose steps count themselves by calling ran()
    --- path/of/a/file
    its text

`<<old => new>>` marks the edit that must change what it prints, and `<~old => new~>` one that must run nothing.
"""

import builtins
import contextlib
import functools
import importlib
import importlib.util
import io
import json
import os
import re
import runpy
import shutil
import sys
import traceback
import uuid
from pathlib import Path

import ckb
from ckb._checkpoint.call import explained

RELEVANT, IRRELEVANT = r"(?s)<<(.*?) => (.*?)>>(?!>)", r"(?s)<~(.*?) => (.*?)~>"
HERE, SHELF = Path.cwd(), Path.cwd().parent / "shelf"
# It gets a byte for each execution. A function of this script would be part of each step's key.
EXECUTIONS = (HERE.parent / "executions").open("wb", buffering=0)
builtins.ran = functools.partial(os.write, EXECUTIONS.fileno(), b".")


def files_in(text):
    code, *rest = re.split(r"(?m)^--- (\S+)\n", text)
    return {
        "job.py": code,
        **{path: text.rstrip("\n") + "\n" for path, text in zip(rest[::2], rest[1::2], strict=True)},
    }


class Script:
    def __init__(self, name, text, shared):
        self.name = name
        header = re.match(r"((needs|runs|says): .*\n)*", text)[0]
        self.options = dict(line.split(": ", 1) for line in header.splitlines())
        own = files_in(text.removeprefix(header))
        self.files = {**shared, **own, "job.py": shared["job.py"] + own["job.py"]}
        for pattern in (RELEVANT, IRRELEVANT):
            assert any(re.search(pattern, "".join(item)) for item in own.items()), f"{name} lacks an edit"

    def write(self, relevant=1, irrelevant=1):
        """Only the files that differ are written, as by an editor. One whose path is `-` is absent."""
        for item in self.files.items():
            path, text = (re.sub(RELEVANT, rf"\{relevant}", re.sub(IRRELEVANT, rf"\{irrelevant}", one)) for one in item)
            if text != "-\n" and not (os.path.exists(path) and Path(path).read_text() == text):
                Path(path).parent.mkdir(parents=True, exist_ok=True)
                Path(path).write_text(text)

    def missing(self):
        for need in filter(None, self.options.get("needs", "").split(", ")):
            name, _, least = need.partition(" ")
            if least:
                version = sys.version if name == "python" else importlib.import_module(name).__version__
                if numbers_in(version) < numbers_in(least):
                    return need
                continue
            try:
                importlib.import_module(name)
            except (ImportError, AttributeError):
                return need
        return None


def numbers_in(version):
    return [int(number) for number in re.findall(r"\d+", version)[:2]]


def execute(is_plain):
    """Returns what the script printed, what ckb said, and how many steps ran."""
    real, before = ckb.checkpoint, EXECUTIONS.tell()
    if is_plain:
        ckb.checkpoint = lambda process, *_, **__: process()
    with contextlib.redirect_stdout(io.StringIO()) as printed, contextlib.redirect_stderr(io.StringIO()) as said:
        try:
            sys.argv = ["job.py"]
            runpy.run_path(str(HERE / "job.py"), run_name="__main__")
        except Exception:
            print(f"FAILED\n{traceback.format_exc()}")
    ckb.checkpoint = real
    return printed.getvalue(), said.getvalue(), EXECUTIONS.tell() - before


def in_a_fork(is_plain):
    reading, writing = os.pipe()
    if not (child := os.fork()):
        with open(writing, "w") as pipe:
            json.dump(execute(is_plain), pipe)
        os._exit(0)
    os.close(writing)
    with open(reading) as pipe:
        outcome = json.loads(pipe.readline())
    os.waitpid(child, 0)
    return outcome


def in_a_new_session(is_plain):
    from pyspark.sql import SparkSession

    builder = SparkSession.builder.master("local[2]").config("spark.ui.enabled", "false")
    builder = builder.config("spark.ui.showConsoleProgress", "false").config("spark.sql.shuffle.partitions", 2)
    session = builder.getOrCreate().newSession()
    session.catalog.clearCache()
    SparkSession._instantiatedSession = SparkSession._activeSession = session
    session._jvm.SparkSession.setActiveSession(session._jsparkSession)
    # A new script would have new workers, which matters only if they import its modules, and would be told all anew.
    has_modules = len(list(HERE.glob("*.py"))) > 1
    session.sparkContext.environment["SCRIPT"] = uuid.uuid4().hex if has_modules else ""
    explained.clear()
    variables = dict(os.environ)
    try:
        return execute(is_plain)
    finally:
        os.environ.clear()
        os.environ.update(variables)
        for path in HERE.glob("*.py"):
            sys.modules.pop(path.stem, None)


def move_all(source, target):
    target.mkdir(parents=True, exist_ok=True)
    for path in source.iterdir():
        if path.name != ".ckb":
            path.rename(target / path.name)
    importlib.invalidate_caches()


def first_half(script, run, shelf):
    outcomes = {}
    for label, relevant in (("plain", 1), ("edited plain", 2)):
        script.write(relevant)
        outcomes[label] = run(is_plain=True)
        move_all(HERE, shelf / label)
    script.write()
    outcomes["first"] = run(is_plain=False)
    (shelf / "outcomes").write_text(json.dumps(outcomes))
    move_all(HERE, shelf / "files")


def later_half(script, run, shelf):
    move_all(shelf / "files", HERE)
    outcomes = json.loads((shelf / "outcomes").read_text())
    for label, edits in (("second", (1, 1)), ("irrelevant edit", (1, 2)), ("relevant edit", (2, 2))):
        script.write(*edits)
        outcomes[label] = run(is_plain=False)
    move_all(HERE, shelf / "files")
    shutil.rmtree(shelf)
    return outcomes


def faults_in(script, outcomes):
    (printed, _, count), (edited, _, edited_count) = outcomes["plain"], outcomes["edited plain"]
    if "FAILED" in printed + edited or printed == edited or not count:
        yield f"the plain script must run a step, and print something else once edited:\n{printed}\n{edited}"
        return
    runs = script.options.get("runs", f"{count} 0 0 {edited_count}")
    runs = [count, count, count, edited_count] if runs == "always" else map(int, runs.split())
    labels = ("first", "second", "irrelevant edit", "relevant edit")
    for label, right, right_count in zip(labels, (printed, printed, printed, edited), runs, strict=True):
        text, said, count = outcomes[label]
        if text != right:
            yield f"{label}: it printed\n{text}in place of\n{right}{said}"
        elif count != right_count:
            yield f"{label}: {count} steps ran, not {right_count}\n{said}"
    if script.options.get("says", "") not in outcomes["first"][1]:
        yield f"ckb said only:\n{outcomes['first'][1]}"


def main(table, half, *names):
    start, *rest = re.split(r"(?m)^=== (.*)\n", (Path(__file__).parent / "steps" / f"{table}.txt").read_text())
    scripts = [Script(name, text, files_in(start)) for name, text in zip(rest[::2], rest[1::2], strict=True)]
    run = in_a_new_session if table.endswith("spark") else in_a_fork
    sys.path.insert(0, str(HERE))
    for name in filter(importlib.util.find_spec, ("pandas", "pyarrow", "sklearn") if run is in_a_fork else ()):
        importlib.import_module(name)
    faults = []
    for number, script in enumerate(scripts):
        if names and not any(name in script.name for name in names):
            continue
        if need := script.missing():
            if half == "later":
                print(f"NOT RUN: {script.name}, which needs {need}", file=sys.stderr)
        elif half == "first":
            first_half(script, run, SHELF / str(number))
        else:
            found = list(faults_in(script, later_half(script, run, SHELF / str(number))))
            faults += [f"=== {script.name}: {fault}" for fault in found[:1]]
            print(f"{'failed' if found else 'held'}: {script.name}", flush=True)
    sys.exit("\n".join(faults) or None)


if __name__ == "__main__":
    main(*sys.argv[1:])
