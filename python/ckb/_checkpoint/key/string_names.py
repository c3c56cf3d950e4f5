"""Variables that only a string names, and that a library looks up among its caller's: `duckdb.sql("FROM sales")`."""

import re
import sys
from collections.abc import Iterable, Iterator
from types import FrameType, ModuleType
from typing import Any

from ..._worker.tables import identity
from ..findings import Findings
from ..origins import is_installed_file, package_of

# They evaluate an expression or a model's formula, which may name any variable.
EXPRESSION_PACKAGES = {"numexpr", "patsy", "formulaic"}
TABLE_PACKAGES = ("pandas", "polars", "pyarrow", "numpy", "duckdb", "_duckdb")


def variables_in(
    texts: Iterable[str], findings: Findings, as_text_of_file: bool = False
) -> Iterator[tuple[dict[str, Any], str]]:
    """The scope and the name of each. The text of a file is taken only for SQL."""
    packages, names = findings.packages, findings.names
    runs_polars_sql = "polars" in packages and bool(names & {"sql", "SQLContext"})
    runs_sql = runs_polars_sql or bool(packages & {"duckdb", "_duckdb"})
    evaluates = "eval" in names or bool(packages & EXPRESSION_PACKAGES)
    values, tables = set[str](), set[str]()
    for text in texts:
        if runs_sql:
            tables.update(re.findall(r"\w+", text.lower()))
        if as_text_of_file:
            continue
        if evaluates or ("~" in text and "statsmodels" in packages):
            values.update(re.findall(r"\w+", text))
        elif "@" in text:
            values.update(re.findall(r"@(\w+)", text))
    if not values and not tables:
        return
    scopes = list({id(function.__globals__): function.__globals__ for function in findings.functions}.values())
    # polars looks through the whole stack.
    for scope in [*scopes, *(locals_of_callers() if runs_polars_sql else ())]:
        for name, value in list(scope.items()):
            if name in values or (name.lower() in tables and is_table(value)):
                yield scope, name


def is_table(value: Any) -> bool:
    if isinstance(value, type | ModuleType):
        return False
    if isinstance(value, dict):
        return bool(value) and all(package_of(type(item).__module__) == "numpy" for item in value.values())
    return any(identity(kind)[0] in TABLE_PACKAGES for kind in type(value).__mro__)


def locals_of_callers() -> Iterator[dict[str, Any]]:
    frame: FrameType | None = sys._getframe()
    while frame:
        if not is_installed_file(frame.f_code.co_filename):
            yield frame.f_globals if frame.f_locals is frame.f_globals else dict(frame.f_locals)
        frame = frame.f_back
