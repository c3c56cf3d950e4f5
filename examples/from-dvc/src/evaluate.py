import json
import statistics
from pathlib import Path

from common import Row, load_params, predict, read_rows, write_json, write_rows

DIGITS = load_params()["evaluate"]["digits"]


def errors_of(weights: dict[str, float], rows: list[Row]) -> list[float]:
    return [float(row["rentals"]) - predict(weights, row) for row in rows]


def scores(errors: list[float]) -> dict[str, float]:
    return {"mae": round(statistics.fmean(map(abs, errors)), DIGITS)}


models = {name: json.loads(Path(f"models/{name}.json").read_text()) for name in ("ridge", "mean")}
parts = {part: read_rows(f"data/processed/{part}.csv") for part in ("train", "test")}
metrics = {
    name: {part: scores(errors_of(weights, rows)) for part, rows in parts.items()} for name, weights in models.items()
}
write_json("reports/metrics.json", metrics)
residuals = zip(parts["test"], errors_of(models["ridge"], parts["test"]), strict=True)
write_rows("reports/residuals.csv", [{"day": row["day"], "error": round(error)} for row, error in residuals])
