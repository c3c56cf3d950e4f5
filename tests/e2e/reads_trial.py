"""Random stages that compute their paths, in a project whose files change at random.

After each change, every result must equal what the same program prints when it is run by hand in a copy of the
project, `status` must have foretold the build, the project must be untouched, and a second build must run nothing.
"""

import json
import os
import random
import shutil
import subprocess
import sys
from itertools import zip_longest
from pathlib import Path

chance = random.Random(int(os.environ["CKB_SEED"]))
outside, runs = Path(os.environ["OUTSIDE"]), Path(os.environ["RUNS"])
NAMES = ["a", "b", "c"]
# Each takes two paths. The output must not depend on where the project is.
OPERATIONS = {
    "open": ('cat "$1"', "print(open(p).read(), end='')"),
    "stat": ('stat -L -c %F "$1" && { [ -d "$1" ] || stat -L -c %s "$1"; }', "print(isdir(p) or os.stat(p).st_size)"),
    "exists": ('[ -e "$1" ]', "print(os.path.exists(p), os.path.islink(p))"),
    "list": ('ls "$1/"', "print(sorted(os.listdir(p)))"),
    "walk": ('find "$1" | sort', "print(sorted((d, sorted(s), sorted(f)) for d, s, f in os.walk(p)))"),
    "link": ('readlink "$1"', "print(os.readlink(p))"),
    "write": ('echo made > "$1"', "open(p, 'w').write('made')"),
    "append": ('echo more >> "$1"', "open(p, 'a').write('more')"),
    "edit": ('sed -i s/$/x/ "$1"', "f = open(p, 'r+'); f.write(f.read() + 'x'); f.close()"),
    "copy": ('cp -T "$1" "$2"', "shutil.copyfile(p, q)"),
    "move": ('mv -T "$1" "$2"', "os.rename(p, q)"),
    "remove": ('rm -r "$1"', "shutil.rmtree(p) if isdir(p) and not os.path.islink(p) else os.remove(p)"),
    "mkdir": ('mkdir -p "$1"', "os.makedirs(p, exist_ok=True)"),
}
READS = list(OPERATIONS)[:6]
PYTHON = """
import os, shutil
from os.path import isdir
for operation, *paths in {steps}:
    p, q = (path[::-1] for path in paths)
    try:
        exec({operations}[operation])
        print("done")
    except OSError:
        print("failed" if operation in {reads} else "unwritten")
"""


def any_path():
    return "/".join(["t", *chance.choices(NAMES, k=chance.choice([1, 1, 2, 2, 3]))])


def program(language):
    """Its paths are written backwards. Folders are made first, since the test before a `mkdir` is no read."""
    paths = [any_path() for _ in range(4)]
    operations = chance.choices([*READS, *OPERATIONS], k=6) + chance.choices(READS, k=3)
    operations.sort(key=lambda name: name != "mkdir")
    steps = [(name, chance.choice(paths)[::-1], chance.choice(paths)[::-1]) for name in operations]
    if language == "py":
        return PYTHON.format(
            steps=steps, operations={name: code for name, (_, code) in OPERATIONS.items()}, reads=READS
        )
    lines = [f"{name}_() {{ {code}; }}" for name, (code, _) in OPERATIONS.items()]
    for name, first, second in steps:
        failure = "echo failed" if name in READS else "echo unwritten"
        lines.append(f'{name}_ "$(rev <<< {first})" "$(rev <<< {second})" 2> /dev/null && echo done || {failure}')
    return "\n".join(lines)


def change(may_add_link):
    path = Path(any_path())
    may_add_link = may_add_link or path.is_symlink()
    try:
        if path.parent.resolve() != path.parent.absolute():
            return
        if chance.random() < 0.7 and os.path.lexists(path):
            shutil.rmtree(path) if path.is_dir() and not path.is_symlink() else path.unlink()
        kind = chance.choice(["file", "file", "file", "folder", "folder", "link", "nothing"])
        if kind == "file" and not path.is_symlink():
            path.write_text(chance.choice(["1\n", "2\n", "33\n"]))
        elif kind == "folder":
            path.mkdir()
        elif kind == "link" and may_add_link:
            path.symlink_to(os.path.relpath(any_path(), path.parent))
    except (OSError, RuntimeError):
        pass


def shell(script, **options):
    return subprocess.run(["bash", "-c", script], capture_output=True, text=True, **options)


def ckb(*arguments):
    done = subprocess.run(["ckb", *arguments, "--json"], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return {stage["name"]: stage["status"] for stage in json.loads(done.stdout)["stages"]}


commands = {}
for number, (language, interpreter) in enumerate([("sh", "bash"), ("py", sys.executable)] * 4):
    Path(f"s{number}.{language}").write_text(program(language))
    commands[f"s{number}"] = f"{interpreter} s{number}.{language}"
stages = {
    name: {"run": f'echo {name} >> "$RUNS"; {line} > $out', "out": f"out/{name}"} for name, line in commands.items()
}
Path("ckb.yaml").write_text(json.dumps({"stages": stages}))
Path("t").mkdir()
for _ in range(20):
    change(may_add_link=True)

SNAPSHOT = "find t -printf '%p %y %l %s %T@\n' | sort"
total = 0
for step in range(int(os.environ.get("CKB_STEPS", 15))):
    change(may_add_link=False)
    runs.write_text("")
    before, foretold = shell(SNAPSHOT).stdout, ckb("status")
    ckb("build")
    ran = sorted(runs.read_text().split())
    assert ran == sorted(name for name, status in foretold.items() if status == "stale"), (step, foretold, ran)
    assert shell(SNAPSHOT).stdout == before, "the project was written to"
    for name, line in commands.items():
        by_hand = shell(
            f"rm -rf ../copy; mkdir ../copy; cp -a t {name}.* ../copy; cd ../copy; LANG=C.UTF-8 {line}"
        ).stdout
        found = Path(f"out/{name}").read_text()
        # A write that succeeded is no read, so its result still serves where the write would now fail.
        differences = [line for line, other in zip_longest(by_hand.splitlines(), found.splitlines()) if line != other]
        if name not in ran and differences and (differences[0] or "").endswith("unwritten"):
            continue
        verdict = "WRONG" if name in ran else "STALE"
        assert found == by_hand, (
            f"{verdict} at {step}\n{next(Path().glob(name + '.*')).read_text()}\n{before}{found=}\n{by_hand=}"
        )
    assert set(ckb("build").values()) == {"cached"}, "NEEDLESS"
    total += len(ran)
print(total, "runs, and all was as by hand")
