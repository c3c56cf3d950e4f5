"""A random pipeline under random edits, reverts, evictions, collections and pushes.

After each step, the results must equal a clean build's, nothing may run that the model has a result
for, and `status` must have foretold the build. The model is a dict from all that a stage is made of to
the digest that a clean build gave for it.
"""

import copy
import json
import os
import random
import shutil
import subprocess
import sys
import tempfile
import time
import venv
from pathlib import Path

KINDS = ["run", "sql", "python"]
chance = random.Random(int(os.environ["CKB_SEED"]))
# So few values that an edit often gives the result that was there before.
modulus = int(os.environ.get("CKB_MODULUS", 4))
outside, runs = Path(os.environ["OUTSIDE"]), Path(os.environ["RUNS"])
venv.create(".venv", symlinks=True)
site = next(Path(".venv/lib").glob("*/site-packages"))


def ckb(*arguments, **variables):
    done = subprocess.run(["ckb", *arguments, "--json"], env=os.environ | variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def new_stage(number):
    names = [f"s{earlier}" for earlier in range(number)]
    kind = KINDS[number] if number < len(KINDS) else chance.choice(KINDS)
    inputs = sorted(chance.sample(names, min(number, chance.randint(0, 2))))
    return {"kind": kind, "inputs": inputs, "constant": 0, "param": chance.choice("pq"), "out": 0, "remark": 0}


def out_of(name):
    stage = state["stages"][name]
    return f"out/{name}.parquet" if stage["kind"] == "sql" else f"out/{name}-{stage['out']}.csv"


def definition(name, stage):
    inputs, constant, param = stage["inputs"], stage["constant"], stage["param"]
    if stage["kind"] == "sql":
        terms = "".join(f" + (SELECT sum(v) FROM {one})" for one in ["data", *inputs])
        return {"sql": f"SELECT ({constant} + ${param}{terms}) % {modulus} AS v -- {stage['remark']}"}
    if stage["kind"] == "run":
        files = " ".join(["notes.txt seen.txt", *(f"${one}" for one in inputs)])
        reads = f"(echo {constant} ${param} $SETTING $out; helper; cat $data {files}) | cksum | cut -d' ' -f1"
        writes = f"printf 'v\\n%s\\n' $((sum % {modulus})) > $out"
        command = f"echo {name} >> $RUNS # {stage['remark']}\nsum=$({reads})\n{writes}"
        return {"run": command, "out": out_of(name), "tools": ["helper"], "uses": ["notes.txt"]}
    Path(f"{name}.py").write_text(f"""
import os, pathlib, zlib, package
# {stage["remark"]}
def step({"".join(f"{one}: pathlib.Path, " for one in inputs)}{param}, out):
    open(os.environ["RUNS"], "a").write("{name}\\n")
    seen = [{constant}, {param}, package.VALUE, str(out), *(path.read_bytes() for path in [{", ".join(inputs)}])]
    out.write_text(f"v\\n{{zlib.crc32(repr(seen).encode()) % {modulus}}}\\n")
""")
    return {"python": f"{name}.py:step", "out": out_of(name)}


def write_project():
    stages = {name: definition(name, stage) for name, stage in chance.sample(sorted(state["stages"].items()), count)}
    source = {"path": "data.csv", "nulls": ["-", str(state["option"] + 1)]}
    pipeline = {"params": {name: state[name] for name in "pq"}, "sources": {"data": source}, "stages": stages}
    Path("ckb.yaml").write_text(json.dumps(pipeline))
    Path("data.csv").write_text(f"v\n1\n2\n3\n{10 + state['source']}\n")
    Path("notes.txt").write_text(str(state["file"]))
    Path("seen.txt").write_text(str(state["read"]))
    Path(".venv/bin/helper").write_text(f"#!/bin/sh\necho {state['tool']}\n")
    Path(".venv/bin/helper").chmod(0o755)
    os.environ["SETTING"] = str(state["env"])
    if not (info := site / f"package-1.{state['runtime']}.dist-info").exists():
        for old in site.iterdir():
            shutil.rmtree(old) if old.is_dir() else old.unlink()
        info.mkdir()
        (info / "METADATA").write_text(f"Name: package\nVersion: 1.{state['runtime']}\n")
        (info / "RECORD").write_text("package.py,,\n")
        (site / "package.py").write_text(f"VALUE = {state['runtime']}\n")


def recipe(name, digests):
    stage = state["stages"][name]
    of_kind = {"run": ["source", "file", "read", "tool", "env"], "sql": ["source", "option"], "python": ["runtime"]}
    seen = of_kind[stage["kind"]]
    paths = [] if stage["kind"] == "sql" else [out_of(one) for one in [name, *stage["inputs"]]]
    own = [name, stage["constant"], state[stage["param"]], paths, [state[part] for part in seen]]
    return repr([own, [digests[one] for one in stage["inputs"]]])


def objects(digest):
    return [*Path(".ckb/objects").glob(f"*/{digest}*")]


def take(action):
    global state
    if action in ("code", "setting", "remark"):
        field = {"code": "constant", "setting": "out"}.get(action, action)
        state["stages"][chance.choice(names)][field] = chance.randrange(3)
    elif action == "param":
        state[chance.choice("pq")] = chance.randrange(3)
    elif action == "revert":
        state = copy.deepcopy(chance.choice(history))
    elif action == "evict":
        for path in objects(chance.choice([*made.values()])):
            path.unlink()
    elif action == "gc":
        options = chance.choice([["--intermediates"], ["--max-size", "1"], ["--older-than", "0s"]])
        ckb("gc", *options)
        # It forgets old records whose bytes it has freed.
        for key in [key for key in made if "--older-than" in options and key not in current and not objects(made[key])]:
            del made[key]
    elif action == "push":
        ckb("push")
        pushed.update({key: made[key] for key in current})
        uploaded.update(made[key] for key in current if objects(made[key]))
    elif action == "clone":
        shutil.rmtree(".ckb")
        shutil.rmtree("out")
        made.clear()
    else:
        state[action] = chance.randrange(3)


def check_build():
    with tempfile.TemporaryDirectory() as fresh:
        targets = ckb("build", *names, "-p", f"p={state['p']}", CKB_CACHE_DIR=fresh, CKB_REMOTE="")["targets"]
        clean = {name: (target["digest"], Path(target["path"]).read_bytes()) for name, target in targets.items()}
    digests = {name: digest for name, (digest, _) in clean.items()}
    keys, may_run, needed = {name: recipe(name, digests) for name in names}, set(), set(final)
    for name in reversed(names):
        has_bytes = objects(digests[name]) or digests[name] in uploaded
        if keys[name] not in made | pushed or (name in needed and not has_bytes):
            may_run.add(name)
            needed.update(state["stages"][name]["inputs"])

    runs.write_text("")
    foretold = {stage["name"]: stage["status"] for stage in ckb("status")["stages"]}
    built = ckb("build")
    ran = {stage["name"] for stage in built["stages"] if stage["status"] == "ran"}
    for name in names:
        if name in final or os.path.exists(out_of(name)):
            assert Path(out_of(name)).read_bytes() == clean[name][1], f"STALE: {name}"
        # Two stages with one digest lose their bytes together, and a run of either brings them back.
        has_twin = name not in ran and digests[name] in {digests[other] for other in ran}
        assert has_twin or foretold[name] in ("pending", "stale" if name in ran else "fresh"), (name, foretold, ran)
    assert sorted(runs.read_text().split()) == sorted(name for name in ran if state["stages"][name]["kind"] != "sql")
    assert ran <= may_run, f"NEEDLESS: {ran - may_run}"
    # After the clock's grain, these fill the stat cache, which the next step's edit must get past.
    time.sleep(0.025)
    assert {stage["status"] for stage in ckb("status")["stages"]} == {"fresh"}
    assert {stage["status"] for stage in ckb("build")["stages"]} == {"cached"}
    made.update({keys[name]: digests[name] for name in names})
    current[:] = keys.values()
    return len(ran)


PARTS = ["code", "param", "source", "file", "read", "option", "env", "tool", "runtime", "setting"]
actions = sys.argv[1:] or [*PARTS, "remark", "revert", "revert", "evict", "evict", "gc", "gc", "push", "push", "clone"]
count = 7
names = [f"s{number}" for number in range(count)]
state = {"stages": {name: new_stage(number) for number, name in enumerate(names)}, **dict.fromkeys([*PARTS, *"pq"], 0)}
final = set(names) - {one for stage in state["stages"].values() for one in stage["inputs"]}
history, made, current, pushed, uploaded, total = [], {}, [], {}, set(), 0
os.environ["CKB_REMOTE"] = str(outside / "remote")
for step in range(int(os.environ.get("CKB_STEPS", 30))):
    if step:
        take(action := chance.choice(actions))
        print(step, action, file=sys.stderr)
    write_project()
    total += check_build()
    history.append(copy.deepcopy(state))
print(total, "runs, and all was as the model says")
