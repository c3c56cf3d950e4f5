import argparse

from common import read_rows, write_rows

parser = argparse.ArgumentParser()
parser.add_argument("--test-share", type=float, required=True)
rows = read_rows("data/processed/features.csv")
cut = round(len(rows) * (1 - parser.parse_args().test_share))
write_rows("data/processed/train.csv", rows[:cut])
write_rows("data/processed/test.csv", rows[cut:])
