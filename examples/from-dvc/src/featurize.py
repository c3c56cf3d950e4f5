from typing import Any

from common import Row, load_params, read_rows, write_rows


def features_of(row: Row, weather: Row, options: Any) -> Row:
    return {
        "day": row["day"],
        "rentals": row["rentals"],
        f"at_{row['station']}": 1,
        "discomfort": round(abs(float(weather["celsius"]) - options["comfortable_celsius"]) / 10, 3),
        "rain": round(float(weather["rain"]) / 5, 3) if options.get("use_rain", True) else 0,
        "weekend": int(int(row["day"]) % 7 > 4),
    }


def main() -> None:
    options = load_params()["featurize"]
    weather = {row["day"]: row for row in read_rows("data/raw/weather.csv")}
    rows = [features_of(row, weather[row["day"]], options) for row in read_rows("data/interim/rentals.csv")]
    blank = dict.fromkeys(sorted({name for row in rows for name in row}), 0)
    write_rows("data/processed/features.csv", [blank | row for row in rows])


if __name__ == "__main__":
    main()
