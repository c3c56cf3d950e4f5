import pandas as pd
from sklearn.linear_model import Ridge
from sklearn.metrics import r2_score, root_mean_squared_error
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import PolynomialFeatures, StandardScaler

TARGET = "arr_delay"

Split = dict[str, pd.DataFrame]


def split_by_month(features: pd.DataFrame, first_test_month: int) -> Split:
    is_test = features["month"] >= first_test_month
    return {"train": features[~is_test], "test": features[is_test]}


def fit(split: Split, alpha: float, degree: int) -> Pipeline:
    train = split["train"]
    model = make_pipeline(StandardScaler(), PolynomialFeatures(degree, include_bias=False), Ridge(alpha))
    return model.fit(train.drop(columns=TARGET), train[TARGET])


def actual_and_predicted(model: Pipeline, flights: pd.DataFrame) -> tuple[pd.Series, pd.Series]:
    return flights[TARGET], pd.Series(model.predict(flights.drop(columns=TARGET)))


def evaluate(model: Pipeline, split: Split) -> dict[str, float]:
    pair = actual_and_predicted(model, split["test"])
    return {"rmse": root_mean_squared_error(*pair), "r2": r2_score(*pair)}
