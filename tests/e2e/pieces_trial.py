"""Pieces, windows and gathers, while files are added, changed, reordered, renamed and removed at random.

After each step, every result must equal both a clean build's and one worked out here. Nothing may run
whose inputs the model has seen before, and `status` must have foretold the build.
"""

import csv
import datetime
import io
import json
import os
import random
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

PIPELINE = r"""
sources:
  logs: logs/{day:date}.csv
stages:
  daily:
    each: day
    sql: SELECT shop, sum(amount) AS total FROM logs GROUP BY shop ORDER BY shop
  by_date:
    each: day
    window: {daily: 3 days}
    sql: SELECT sum(total) AS total FROM daily
  by_count:
    each: day
    window: {logs: 2}
    run: echo by_count $day >> $RUNS; (echo rows; cat "$logs"/* | grep -vc shop) > "$out"
    out: counts/{day}.csv
  sales:
    sql: SELECT shop, day, sum(total) AS total FROM daily GROUP BY shop, day
  shops:
    each: {shop: sales}
    python: steps.py:best_day
  summary:
    sql: |
      SELECT (SELECT sum(total) FROM by_date) AS a, (SELECT sum("rows") FROM by_count) AS b, sum(best) AS c
      FROM shops
"""
STEPS = """
import os
def best_day(sales, shop):
    open(os.environ["RUNS"], "a").write(f"shops {shop}\\n")
    return {"best": int(sales["total"].max())}
"""
DAYS = [str(datetime.date(2026, 2, 24) + datetime.timedelta(number)) for number in range(9)]
chance, runs = random.Random(int(os.environ["CKB_SEED"])), Path(os.environ["RUNS"])


def ckb(*arguments, **variables):
    done = subprocess.run(["ckb", *arguments], env=os.environ | variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def states(command):
    entries = json.loads(ckb(command, "--json"))["stages"]
    return {" ".join([entry["name"], *entry.get("piece", {}).values()]): entry["status"] for entry in entries}


def random_rows():
    # So few values that two days often have the same rows, or the same sums.
    return tuple((chance.choice("abc"), chance.randint(1, 2)) for _ in range(chance.randint(1, 3)))


def take(action):
    day, absent = chance.choice(sorted(files)), [day for day in DAYS if day not in files]
    if action == "add" and absent:
        files[chance.choice(absent)] = random_rows()
    elif action == "rename" and absent:
        files[chance.choice(absent)] = files.pop(day)
    elif action == "remove" and len(files) > 1:
        del files[day]
    elif action == "reorder":
        files[day] = files[day][::-1]
    elif action == "revert":
        files.clear()
        files.update(chance.choice(history))
    else:
        files[day] = random_rows()


def model():
    """For each piece and stage, what it is made from and its rows."""
    days, made = sorted(files), {}
    sums = {
        day: [(shop, sum(amount for own, amount in rows if own == shop)) for shop in sorted(dict(rows))]
        for day, rows in files.items()
    }
    for position, day in enumerate(days):
        made[f"daily {day}"] = files[day], sums[day]
        recent = [(one, sums[one]) for one in days if 0 <= DAYS.index(day) - DAYS.index(one) < 3]
        made[f"by_date {day}"] = recent, [(sum(total for _, rows in recent for _, total in rows),)]
        last_two = [(one, files[one]) for one in days[max(0, position - 1) : position + 1]]
        made[f"by_count {day}"] = last_two, [(sum(len(rows) for _, rows in last_two),)]
    sales = sorted((shop, day, total) for day in days for shop, total in sums[day])
    made["sales"] = sales, sales
    for shop in sorted({row[0] for row in sales}):
        group = [row for row in sales if row[0] == shop]
        made[f"shops {shop}"] = group, [(max(total for *_, total in group),)]
    gathers = [rows_of(stage, made) for stage in ("by_date", "by_count", "shops")]
    made["summary"] = gathers, [tuple(sum(int(row[-1]) for row in rows) for rows in gathers)]
    return made


def rows_of(stage, made):
    pieces = [(name.split(), rows) for name, (_, rows) in made.items() if name.split()[0] == stage]
    return sorted([*name[1:], *map(str, row)] for name, rows in pieces for row in rows)


def shown(stage, **variables):
    return sorted([*csv.reader(io.StringIO(ckb("show", stage, "--format", "csv", **variables)))][1:])


def check_build():
    made = model()
    keys = {name: repr([name.split()[0], inputs]) for name, (inputs, _) in made.items()}
    runs.write_text("")
    foretold, built = states("status"), states("build")
    ran = {name for name, state in built.items() if state == "ran"}
    assert built.keys() == made.keys(), f"STALE: the pieces are {[*built]}"
    assert sorted(runs.read_text().splitlines()) == sorted(
        name for name in ran if name.startswith(("by_count", "shops"))
    )
    assert not (needless := {name for name in ran if keys[name] in seen}), f"NEEDLESS: {needless}"
    assert len({keys[name] for name in ran}) == len(ran), f"NEEDLESS: two of {ran} are alike"
    for name, state in foretold.items():
        has_twin = name in keys and keys[name] in {keys[other] for other in ran - {name}}
        assert has_twin or state in ("pending", "stale" if name in ran else "fresh"), (name, foretold, ran)
    with tempfile.TemporaryDirectory() as fresh:
        clean = Path(fresh, "project")
        shutil.copytree(".", clean, ignore=shutil.ignore_patterns(".*", "out", "counts"))
        ckb("-C", clean, "build")
        for stage in ("daily", "by_date", "by_count", "sales", "shops", "summary"):
            assert shown(stage) == rows_of(stage, made), f"STALE: {stage}"
        for folder in ("out/daily", "out/by_date", "counts"):
            assert placed(Path(folder)) == placed(clean / folder), f"STALE: the files in {folder}"
    # After the clock's grain, this fills the stat cache, which the next step's edit must get past.
    time.sleep(0.025)
    assert set(states("status").values()) == {"fresh"}
    seen.update(keys.values())
    return len(ran)


def placed(folder):
    return {path.relative_to(folder): path.is_file() and path.read_bytes() for path in folder.rglob("*")}


Path("ckb.yaml").write_text(PIPELINE)
Path("steps.py").write_text(STEPS)
Path("logs").mkdir()
files, history, seen, total = {day: random_rows() for day in chance.sample(DAYS, 5)}, [], set(), 0
for step in range(int(os.environ.get("CKB_STEPS", 14))):
    if step:
        take(action := chance.choice(["add", "add", "change", "rename", "remove", "reorder", "revert"]))
        print(step, action, files, file=sys.stderr)
    for day in DAYS:
        path = Path(f"logs/{day}.csv")
        if day not in files:
            path.unlink(missing_ok=True)
        elif not history or history[-1].get(day) != files[day]:
            path.write_text("shop,amount\n" + "".join(f"{shop},{amount}\n" for shop, amount in files[day]))
    total += check_build()
    history.append(dict(files))
print(total, "runs, and all was as the model says")
