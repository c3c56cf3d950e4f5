# How late will a flight from New York arrive? A ridge regression on all flights of 2013.

params:
  alpha: 1.0            # the strength of the regularization
  degree: 1             # 2 adds the squares and products of the features
  first_test_month: 11

stages:
  nyc:
    run: python3 fetch.py "$out"

  features:
    sql: |
      SELECT month, day, hour, minute, distance, sched_arr_time, dep_delay, arr_delay
      FROM nyc.flights
      WHERE arr_delay IS NOT NULL

  split:
    python: model.py:split_by_month

  model:
    python: model.py:fit

  metrics:
    python: model.py:evaluate

  plot:
    python: plot.py:predicted_against_actual
    out: out/plot.png
