import math
import random

from common import load_params, write_rows

params = load_params()
chance = random.Random(params["seed"])
weather, rentals = [], []
for day in range(params["simulate"]["days"]):
    celsius = 14 - 10 * math.cos(day / 58) + chance.gauss(0, 3)
    rain = max(0.0, chance.gauss(0, 4))
    weather.append({"day": day, "celsius": round(celsius, 1), "rain": round(rain, 1)})
    for size, station in enumerate(params["simulate"]["stations"]):
        count = 300 + 60 * size - 9 * abs(celsius - 22) - 12 * rain + 50 * (day % 7 > 4) + chance.gauss(0, 20)
        # A broken counter reports its largest value.
        rentals.append({"day": day, "station": station, "rentals": 9999 if chance.random() < 0.02 else round(count)})
write_rows("data/raw/weather.csv", weather)
write_rows("data/raw/rentals.csv", rentals)
