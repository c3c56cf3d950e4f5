"""Whether a function takes an argument for a table or for a path, where no annotation says."""

import ast
import inspect
import textwrap
from pathlib import Path
from typing import Any

TAKE_TABLES = {"len", "merge", "concat", "DataFrame", "from_pandas", "get_dummies", "pivot_table"}


def is_used_as_table(name: str, function: Any) -> bool:
    """It is if the function, before it binds the name anew, does to it what no path allows."""
    try:
        tree = ast.parse(textwrap.dedent(inspect.getsource(inspect.unwrap(function))))
    except (OSError, TypeError, SyntaxError):
        return False
    parents = {child: node for node in ast.walk(tree) for child in ast.iter_child_nodes(node)}
    uses = [node for node in parents if isinstance(node, ast.Name) and node.id == name]
    binders = [parents[use] for use in uses if isinstance(use.ctx, ast.Store)]
    last_line = min((getattr(node, "end_lineno", 0) for node in binders), default=float("inf"))
    return any(needs_table(use, parents) for use in uses if use.lineno <= last_line)


def needs_table(use: ast.AST, parents: dict[ast.AST, ast.AST]) -> bool:
    match parents[use]:
        case ast.Attribute(attr=attribute):
            return not hasattr(Path, attribute)
        case ast.Subscript(value=value):
            return value is use
        case ast.Call(func=ast.Name(id=called) | ast.Attribute(attr=called)):
            return called in TAKE_TABLES
        case ast.List() as items:
            return isinstance(parents[items], ast.Call) and "concat" in ast.dump(parents[items])
    return isinstance(parents[use], ast.Return)
