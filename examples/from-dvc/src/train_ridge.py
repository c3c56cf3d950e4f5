import sys

from common import Row, load_params, predict, read_rows, write_json


def fit(rows: list[Row], penalty: float, steps: int) -> dict[str, float]:
    """Ridge regression by coordinate descent."""
    weights = {name: 0.0 for name in rows[0] if name not in ("day", "rentals")}
    columns = {name: [float(row[name]) for row in rows] for name in weights}
    errors = [float(row["rentals"]) - predict(weights, row) for row in rows]
    for _ in range(steps):
        for name, column in columns.items():
            pull = sum(x * error for x, error in zip(column, errors, strict=True)) - penalty * weights[name]
            step = pull / (sum(x * x for x in column) + penalty)
            weights[name] += step
            errors = [error - step * x for x, error in zip(column, errors, strict=True)]
    return {name: round(weight, 4) for name, weight in weights.items()}


if __name__ == "__main__":
    write_json(sys.argv[1], fit(read_rows("data/processed/train.csv"), **load_params()["train"]["ridge"]))
