import importlib
import importlib.util
import itertools
import json
import math
import os
import pickle
import sys
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from . import _command
from ._errors import PipelineError, StageError
from ._worker import tables
from ._worker.outs import Outs
from ._worker.pandas_tables import Returned

TOO_MANY_POINTS = 1_000_000


class Project:
    """A pipeline: the one in `folder`, or else the nearest from the working folder upward.

    `jobs` is how many stages may run at once, and `quiet` keeps progress off stderr.
    """

    def __init__(
        self, folder: str | os.PathLike[str] | None = None, *, jobs: int | None = None, quiet: bool = False
    ) -> None:
        self._options = ([] if folder is None else ["-C", os.path.abspath(folder)]) + (
            [] if jobs is None else [f"--jobs={jobs}"]
        )
        self._quiet = quiet

    def build(self, target: str, params: Mapping[str, Any] | None = None, /, **more_params: Any) -> Any:
        """Builds `target` with these params, and returns its result.

        A value is loaded, a table is a pandas DataFrame, a dict of tables or several outs are a mapping,
        and files are a Path. A name with dots, as in {"train.depth": 3}, sets one leaf of a map.
        A stage with `each` gives its pieces gathered, and "daily@2026-12-21" gives one.
        """
        given = {**(params or {}), **more_params}
        document = self._run("build", ["--local", *(["--params=-"] if given else [])], target, [given])
        raise_first_failure(({**stage, "stage": stage["name"]} for stage in document["stages"]), None)
        ((stage, result),) = document["targets"].items()
        for name, member in result.get("outs", {}).items():
            if target.partition("@")[0].lower() == f"{stage.partition('@')[0]}.{name}".lower():
                return load(member)
        return load(result)

    def sweep(self, target: str, /, points: Iterable[Mapping[str, Any]] = ({},), **grid: Any) -> Any:
        """Builds `target` for each of `points` with each combination of the values in `grid`.

        Returns a row for each point, with its params, metrics, `status` and `path`: a pandas
        DataFrame, or without pandas a list of dicts. If a point fails, the others are still built.
        """
        axes = [
            list(values) if isinstance(values, Iterable) and not isinstance(values, str | Mapping) else [values]
            for values in grid.values()
        ]
        bases = list(itertools.islice(points, TOO_MANY_POINTS))
        if len(bases) * math.prod(map(len, axes)) >= TOO_MANY_POINTS:
            raise PipelineError(f"a sweep must have fewer than {TOO_MANY_POINTS:,} points")
        combined = [
            {**base, **dict(zip(grid, values, strict=True))} for base in bases for values in itertools.product(*axes)
        ]
        if not combined:
            raise PipelineError("the sweep has no points, since a list of values is empty")
        swept = self._run("sweep", ["--points=-"], target, combined)["points"]
        rows: Any = [as_row(point) for point in swept]
        if importlib.util.find_spec("pandas"):
            rows = importlib.import_module("pandas").DataFrame(rows)
        raise_first_failure(swept, rows)
        return rows

    def _run(self, command: str, options: list[str], target: str, lines: list[dict[str, Any]]) -> Any:
        stdin = "".join(json.dumps(line, default=as_plain_value) + "\n" for line in lines)
        return _command.run([command, "--json", *self._options, *options, "--", target], stdin, self._quiet)


def as_plain_value(value: Any) -> Any:
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if hasattr(value, "tolist"):
        return value.tolist()
    raise PipelineError(
        f"a param cannot be a {type(value).__name__}; give a boolean, number, string, None, list or dict"
    )


def as_row(point: dict[str, Any]) -> dict[str, Any]:
    row = dict(point["params"])
    for name, value in point["metrics"].items():
        # A stage often reports its params among its metrics.
        if name not in row or row[name] != value:
            row[f"metric_{name}" if name in (*row, "status", "path") else name] = value
    return {**row, **{name: point[name] for name in ("status", "path") if name not in row}}


def raise_first_failure(entries: Iterable[dict[str, Any]], rows: Any) -> None:
    for entry in entries:
        if entry["status"] == "failed":
            cause = entry["error"] + (f" ({entry['hint']})" if entry["hint"] else "")
            raise StageError(entry["stage"], cause, entry["output"], rows)


def key_of(values: list[Any]) -> Any:
    return values[0] if len(values) == 1 else tuple(values)


def load(result: dict[str, Any]) -> Any:
    path = Path(result["path"])
    if "outs" in result:
        return Outs(list(result["outs"]), lambda name: load(result["outs"][name]), str(path))
    if result["kind"] == "value" and "pieces" in result:
        return {key_of(list(piece["piece"].values())): load(piece) for piece in result["pieces"]}
    if "members" in result:
        return tables.Members(str(path), tables.read_default)
    if result["kind"] == "table" and path.is_file():
        return tables.read_default(Returned(path) if result.get("returned") else str(path))
    if result["kind"] == "table":
        return importlib.import_module("pandas").read_parquet(path)
    if result["kind"] == "files":
        return path
    if "value" in result:
        # From the file, where NaN is still NaN.
        return json.loads(path.read_bytes())
    added = [folder for folder in result.get("python_path", []) if folder not in sys.path]
    sys.path[:0] = added
    try:
        return pickle.loads(path.read_bytes())
    finally:
        sys.path[:] = [folder for folder in sys.path if folder not in added]
