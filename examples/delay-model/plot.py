from pathlib import Path

from matplotlib.figure import Figure
from model import Split, actual_and_predicted
from sklearn.pipeline import Pipeline


def predicted_against_actual(model: Pipeline, split: Split, metrics: dict[str, float], out: Path) -> None:
    actual, predicted = actual_and_predicted(model, split["test"])
    figure = Figure(figsize=(6, 5), layout="constrained")
    axes = figure.subplots()
    cells = axes.hexbin(predicted, actual, bins="log", extent=(-60, 240, -60, 240), gridsize=60)
    axes.axline((0, 0), slope=1, color="grey", linewidth=1)
    axes.set(xlabel="Predicted delay (minutes)", ylabel="Actual delay (minutes)")
    axes.set_title(f"Arrival delay: RMSE {metrics['rmse']:.1f} minutes")
    figure.colorbar(cells, label="Flights")
    figure.savefig(out)
