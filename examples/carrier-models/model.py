import pandas as pd
from sklearn.linear_model import Ridge
from sklearn.metrics import root_mean_squared_error
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

COLUMNS = ["hour", "distance", "dep_delay"]


def score(features: pd.DataFrame, fold: int, alpha: float) -> dict[str, float]:
    is_test = features["month_fold"] == fold
    train, test = features[~is_test], features[is_test]
    model = make_pipeline(StandardScaler(), Ridge(alpha)).fit(train[COLUMNS], train["arr_delay"])
    return {"rmse": root_mean_squared_error(test["arr_delay"], model.predict(test[COLUMNS]))}
