from common import load_params, read_rows, write_json, write_rows

limit = load_params()["clean"]["max_rentals"]
rows = read_rows("data/raw/rentals.csv")
kept = [row for row in rows if int(row["rentals"]) <= limit]
write_rows("data/interim/rentals.csv", kept)
write_json("reports/cleaning.json", {"kept": len(kept), "dropped": len(rows) - len(kept)})
