"""The baseline: each station's mean, drawn towards the mean of all."""

import statistics
import sys

from common import load_params, read_rows, write_json

shrink = load_params()["train"]["mean"]["shrink"]
rows = read_rows("data/processed/train.csv")
overall = statistics.fmean(float(row["rentals"]) for row in rows)
weights = {}
for name in [name for name in rows[0] if name.startswith("at_")]:
    own = statistics.fmean(float(row["rentals"]) for row in rows if row[name] == "1")
    weights[name] = round(own + shrink * (overall - own), 4)
write_json(sys.argv[1], weights)
