"""A search by Optuna. With the same seed, a second search finds every trial in the cache."""

import ckb
import optuna


def rmse(trial: optuna.Trial) -> float:
    metrics = ckb.build(
        "metrics",
        alpha=trial.suggest_float("alpha", 0.01, 1e6, log=True),
        degree=trial.suggest_int("degree", 1, 2),
    )
    return float(metrics["rmse"])


if __name__ == "__main__":
    study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=0, n_startup_trials=3))
    study.optimize(rmse, n_trials=5)
    print(f"Lowest RMSE: {study.best_value:.4f}, with {study.best_params}")
