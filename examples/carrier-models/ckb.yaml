# A model of arrival delay for each airline, cross-validated. In a virtualenv with ckb, pandas, pyarrow and scikit-learn:
#
#   ckb sweep cv --grid alpha=1,100,10000 --sort rmse
#   ckb show by_carrier
#   ckb show score@carrier=UA,fold=0

params:
  alpha: 1.0
  folds: [0, 1, 2]
  min_flights: 10000    # smaller airlines are left out

stages:
  nyc:
    run: python3 fetch.py "$out"

  features:
    sql: |
      SELECT carrier, month % 3 AS month_fold, hour, distance, dep_delay, arr_delay
      FROM nyc.flights
      WHERE arr_delay IS NOT NULL
      QUALIFY count(*) OVER (PARTITION BY carrier) >= $min_flights

  # The carriers are known only when `features` has been built. Each piece gets the rows of its own carrier.
  score:
    each: {carrier: features, fold: folds}
    python: model.py:score

  by_carrier:
    sql: SELECT carrier, avg(rmse) AS rmse FROM score GROUP BY carrier ORDER BY carrier

  cv:
    sql: SELECT avg(rmse) AS rmse, max(rmse) AS worst_rmse FROM by_carrier
