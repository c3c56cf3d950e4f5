# The functions in nodes.py know nothing of ckb. `with` joins them, as a Kedro pipeline joins its nodes.
params: parameters.yml

sources:
  flats: data/flats.csv
  districts: data/districts.csv

stages:
  tidy_flats:
    python: nodes.py:tidy
    with: {table: flats, required: cleaning.flats}
  tidy_districts:
    python: nodes.py:tidy
    with: {table: districts, required: cleaning.districts}
  model_input:
    python: nodes.py:join_on_district
    with: {left: tidy_flats, right: tidy_districts}
  split:
    python: nodes.py:split_rows
    with: {table: model_input, options: model_options}
    returns: [train, test]
  model:
    python: nodes.py:fit
    with: {table: split.train, options: model_options}
  metrics:
    python: nodes.py:score
    with: {table: split.test, regressor: model}
