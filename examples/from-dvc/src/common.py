"""What every script shares."""

import csv
import json
from pathlib import Path
from typing import Any

import yaml  # type: ignore[import-untyped]

Row = dict[str, Any]


def load_params() -> Any:
    with open("params.yaml") as file:
        return yaml.safe_load(file)


def read_rows(path: str) -> list[Row]:
    with open(path, newline="") as file:
        return list(csv.DictReader(file))


def write_rows(path: str, rows: list[Row]) -> None:
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    with open(path, "w", newline="") as file:
        writer = csv.DictWriter(file, list(rows[0]))
        writer.writeheader()
        writer.writerows(rows)


def write_json(path: str, value: Any) -> None:
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text(json.dumps(value, indent=2) + "\n")


def predict(weights: dict[str, float], row: Row) -> float:
    return sum(weight * float(row[name]) for name, weight in weights.items())
