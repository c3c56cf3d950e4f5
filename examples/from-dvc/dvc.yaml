stages:
  simulate:
    cmd: python3 src/simulate.py
    deps: [src/simulate.py, src/common.py]
    params: [seed, simulate]
    outs: [data/raw/rentals.csv, data/raw/weather.csv]

  clean:
    cmd: python3 src/clean.py
    deps: [src/clean.py, src/common.py, data/raw/rentals.csv]
    params: [clean]
    outs: [data/interim/rentals.csv]
    metrics:
      - reports/cleaning.json: {cache: false}

  featurize:
    cmd: python3 src/featurize.py
    deps: [src/featurize.py, src/common.py, data/interim/rentals.csv, data/raw/weather.csv]
    params: [featurize]
    outs: [data/processed/features.csv]

  split:
    desc: The last days are held out.
    cmd: python3 src/split.py --test-share ${split.test_share}
    deps: [src/split.py, src/common.py, data/processed/features.csv]
    outs: [data/processed/train.csv, data/processed/test.csv]

  train:
    foreach: [ridge, mean]
    do:
      cmd: python3 src/train_${item}.py models/${item}.json
      deps: ["src/train_${item}.py", src/common.py, data/processed/train.csv]
      params: ["train.${item}"]
      outs: ["models/${item}.json"]

  evaluate:
    cmd: python3 src/evaluate.py
    deps: [src/evaluate.py, src/common.py, models/ridge.json, models/mean.json, data/processed/train.csv, data/processed/test.csv]
    params: [evaluate]
    metrics:
      - reports/metrics.json: {cache: false}
    plots: [reports/residuals.csv]

  plot-residuals:
    cmd: python3 src/plot.py
    deps: [src/plot.py, src/common.py, reports/residuals.csv]
    params: [plot]
    outs: [reports/figures]
