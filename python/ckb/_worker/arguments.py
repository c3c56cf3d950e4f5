"""A stage's inputs, in the shape that its annotations ask for."""

import ast
import builtins
import functools
import inspect
import json
import os
import pickle
import types
import typing
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from . import pandas_tables, spark_models, spark_pandas, spark_tables, tables
from .channel import Channel
from .errors import Mismatch
from .outs import Outs
from .pandas_tables import Returned
from .usage import is_used_as_table

# Stands before a key that a params file has as a number or a boolean.
TYPED_KEY = "\ufdd1"


def load(argument: dict[str, Any], function: Any, channel: Channel, spark: Any) -> Any:
    form = argument["form"]
    if form == "param":
        return json.loads(argument["json"], object_hook=with_typed_keys)
    if form == "spark":
        return spark
    wanted = evaluate(argument["annotation"], function)
    kind = typing.get_origin(wanted) or wanted
    if form == "out":
        return argument["path"] if kind is str else Path(argument["path"])
    if form == "outs":
        as_path = str if typing.get_args(wanted)[-1:] == (str,) else Path
        return {member: as_path(path) for member, path in argument["paths"].items()}
    if form != "several":
        return load_input(argument, wanted, function, channel, spark)
    if kind is str or (isinstance(kind, type) and issubclass(kind, os.PathLike)):
        return argument["path"] if kind is str else Path(argument["path"])

    def load_member(member: str) -> Any:
        inner = (None, *typing.get_args(wanted))[-1]
        described = {**argument["members"][member], "name": f"{argument['name']}.{member}", "annotation": None}
        return load_input(described, inner, function, channel, spark)

    members = Outs(list(argument["members"]), load_member, argument["path"])
    return dict(members) if kind is dict else members


def with_typed_keys(entries: dict[str, Any]) -> dict[Any, Any]:
    return {json.loads(key[1:]) if key.startswith(TYPED_KEY) else key: value for key, value in entries.items()}


def load_input(argument: dict[str, Any], wanted: Any, function: Any, channel: Channel, spark: Any) -> Any:
    name, form, source, entry = argument["name"], argument["form"], argument["input"], argument["entry"]
    if argument["is_returned"] and argument["parquet"]:
        argument = {**argument, "parquet": Returned(argument["parquet"])}
    if form == "table or files":
        form = "table" if argument["annotation"] is None and is_used_as_table(name, function) else "files"
    kind = typing.get_origin(wanted) or wanted
    is_class = isinstance(kind, type) and kind not in (Any, object)
    if "pieces" in argument:
        if form == "values" or (is_class and issubclass(kind, Mapping)):
            inner = (None, *typing.get_args(wanted))[-1]
            return {key_of(values): load_piece(path, own, inner) for values, path, own in argument["pieces"]}
        if not argument["path"] and (kind is str or (is_class and issubclass(kind, os.PathLike))):
            argument = {**argument, "path": parquet_of(source, entry, channel)}
        argument = {**argument, "path": argument["path"] or name}
    is_spark_frame = (
        (is_class and tables.SPARK_FRAME in map(tables.identity, kind.__mro__))
        or spark_pandas.shape_of(kind)
        or (form == "table" and not is_class)
    )
    # In a Spark stage, Spark's is the table that an argument gets unless it asks for another.
    on_spark = functools.partial(spark_frame, source, spark, channel) if spark else None
    if on_spark and is_spark_frame and form != "pickle":
        if entry is None:
            channel.send(as_table=source)
        return spark_pandas.from_spark(on_spark(entry), kind)
    if columns := argument.get("columns"):
        channel.send(as_table=source)
        # From the file itself, a library keeps types of its own, such as categories.
        if argument["parquet"] and (
            read_some := tables.SOME_COLUMNS.get(reader_for(wanted) or (None if is_class else tables.read_default))
        ):
            return read_some(argument["parquet"], columns)
        argument = {**argument, "path": (projected := parquet_of(source, None, channel)), "parquet": projected}
    path = argument["path"] or str(Path(channel.ask(local=source)["path"], argument.get("inner") or ""))
    # A value may itself be a string, so there `str` asks for no path.
    if kind is str and form not in ("json", "pickle"):
        return path
    if is_class and issubclass(kind, os.PathLike):
        return Path(path)
    if form == "pickle":
        with open(path, "rb") as file:
            return pickle.load(file)
    if spark and (spark_models.derives_from(kind, "Params") or spark_models.is_returned_model(path)):
        return spark_models.load(path, kind)
    read = reader_for(wanted)
    if form == "members" and not read:
        inner = (None, *typing.get_args(wanted))[-1]
        default = (
            (lambda file: spark_pandas.from_spark(on_spark(Path(file).stem), inner))
            if on_spark
            else tables.read_default
        )
        members = tables.Members(path, next(filter(None, map(reader_for, typing.get_args(wanted))), default))
        return dict(members) if kind is dict else members
    is_json = form == "json" or (path.lower().endswith(".json") and is_class and issubclass(kind, (Mapping, list)))
    if is_json and not read:
        return json.loads(Path(path).read_bytes())
    if not read and form == "files":
        return Path(path)
    if not read and argument["annotation"] is not None and kind not in (Any, object):
        raise Mismatch(
            f"`{name}` is a table, and cannot arrive as `{argument['annotation']}`; annotate it as a pandas or polars"
            " DataFrame, a polars LazyFrame, a pyarrow Table or Dataset, or a Path"
        )
    # A dataset tells the names of its files.
    if read is not tables.scan_arrow and entry is None:
        channel.send(as_table=source)
    parquet, pieces = argument["parquet"] or parquet_of(source, entry, channel), argument.get("pieces", [])
    are_returned_tables = argument["is_returned"] and pieces and all(own == "table" for _, _, own in pieces)
    if are_returned_tables and read in (None, pandas_tables.read):
        return pandas_tables.read_gathered(parquet, [path for _, path, _ in pieces], argument["axes"])
    return (read or tables.read_default)(parquet)


def key_of(values: str) -> Any:
    """What a mapping has a piece under: its value, or a tuple if several axes are gathered."""
    loaded = json.loads(values)
    return loaded[0] if len(loaded) == 1 else tuple(loaded)


def load_piece(path: str, form: str, wanted: Any) -> Any:
    kind = typing.get_origin(wanted) or wanted
    if form.endswith("pickle"):
        with open(path, "rb") as file:
            return pickle.load(file)
    if isinstance(kind, type) and issubclass(kind, os.PathLike):
        return Path(path)
    if form == "json":
        return json.loads(Path(path).read_bytes())
    if form == "members":
        return tables.Members(path, tables.read_default)
    if form == "table":
        return (reader_for(wanted) or tables.read_default)(path)
    if reader_for(wanted):
        raise Mismatch(f"{path} is a file, and cannot arrive as a table in a mapping; take all pieces as one table")
    return path if kind is str else Path(path)


def reader_for(wanted: Any) -> tables.Reader | None:
    kind = typing.get_origin(wanted) or wanted
    known = map(tables.identity, kind.__mro__) if isinstance(kind, type) else ()
    return next((tables.READERS[found] for found in known if found in tables.READERS), None)


def parquet_of(name: str, member: str | None, channel: Channel) -> str:
    """ckb reads text and folders, so that they give the same table here as in SQL."""
    return str(channel.ask(table=[name, member])["path"])


def spark_frame(name: str, spark: Any, channel: Channel, member: str | None) -> Any:
    answer = channel.ask(parts=[name, member])
    return spark_tables.read(spark, answer["path"], answer["partitions"], answer.get("urls"))


def evaluate(annotation: str | None, function: Any) -> Any:
    """The type that the text of an annotation means, less `| None`. None if there is none."""
    scope = dict(getattr(inspect.unwrap(function), "__globals__", {}))
    wanted: Any = annotation
    try:
        # Twice, for an annotation in quotes.
        for _ in range(2):
            if isinstance(wanted, str):
                tree = ast.parse(f"({wanted})", mode="eval")
                for node in ast.walk(tree):
                    if isinstance(node, ast.Name) and node.id not in scope:
                        supply(node.id, scope)
                wanted = eval(compile(tree, "<annotation>", "eval"), scope)
    except (NameError, AttributeError, TypeError, SyntaxError):
        return None
    while typing.get_origin(wanted) in (typing.Union, types.UnionType, typing.Annotated):
        wanted = next(option for option in typing.get_args(wanted) if option is not type(None))
    return wanted


def supply(name: str, scope: dict[str, Any]) -> None:
    """Runs the import that gives `name`, for one that stands under `if TYPE_CHECKING:`."""
    if hasattr(builtins, name) or "__file__" not in scope:
        return
    for node in ast.walk(ast.parse(Path(scope["__file__"]).read_bytes())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            node.names = [alias for alias in node.names if (alias.asname or alias.name.partition(".")[0]) == name]
            if node.names:
                exec(compile(ast.Module([node], []), scope["__file__"], "exec"), scope)
