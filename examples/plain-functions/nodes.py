"""Predicts the rent of a flat. The data is made up. It needs pandas and scikit-learn."""

from typing import Any

import pandas as pd
from sklearn.linear_model import Ridge


def tidy(table: pd.DataFrame, required: list[str]) -> pd.DataFrame:
    complete = table.dropna(subset=required).reset_index(drop=True)
    return complete.assign(district=complete["district"].str.strip().str.lower())


def join_on_district(left: pd.DataFrame, right: pd.DataFrame) -> pd.DataFrame:
    return left.merge(right, on="district")


def split_rows(table: pd.DataFrame, options: dict[str, Any]) -> tuple[pd.DataFrame, pd.DataFrame]:
    test = table.sample(frac=options["test_size"], random_state=options["random_state"])
    return table.drop(test.index), test


def fit(table: pd.DataFrame, options: dict[str, Any]) -> Ridge:
    return Ridge(alpha=options["alpha"]).fit(table[options["features"]], table["rent"])


def score(table: pd.DataFrame, regressor: Ridge) -> dict[str, float]:
    return {"r2": regressor.score(table[regressor.feature_names_in_], table["rent"])}
