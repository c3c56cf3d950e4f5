"""Stands in for a daily delivery: writes days/DATE.csv for each day of 2013 up to the given one."""

import collections
import csv
import datetime
import sys
import tempfile
from pathlib import Path

import fetch


def main(last_day: datetime.date) -> None:
    by_day: dict[datetime.date, list[list[str]]] = collections.defaultdict(list)
    with tempfile.TemporaryDirectory() as folder:
        fetch.main(Path(folder))
        with Path(folder, "flights.csv").open(newline="") as file:
            header, *rows = csv.reader(file)
    for row in rows:
        year, month, day = map(int, row[:3])
        by_day[datetime.date(year, month, day)].append(row[3:])
    Path("days").mkdir(exist_ok=True)
    for date, flights in by_day.items():
        if date <= last_day and not (path := Path(f"days/{date}.csv")).exists():
            with path.open("w", newline="") as file:
                csv.writer(file, lineterminator="\n").writerows([header[3:], *flights])


if __name__ == "__main__":
    main(datetime.date.fromisoformat(sys.argv[1]))
