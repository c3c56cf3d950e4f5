"""The members of libraries that a function names, such as `np.load` or `open`."""

import ast
import builtins
import contextlib
import importlib
import os
from collections.abc import Iterator
from types import FunctionType, ModuleType
from typing import Any, NamedTuple

from ..origins import is_own_module, is_own_name
from . import bytecode, sources
from .narrowing import outer_variables

MISSING: Any = object()


class Reference(NamedTuple):
    value: Any
    # The module in which the code finds it, or else the one that defines it.
    module: str
    name: str
    # The call or subscript of it, with any attributes in between, as in `os.environ.get("HOME")`.
    use: ast.Call | ast.Subscript | None = None


def references_of(function: FunctionType) -> Iterator[Reference]:
    """This imports what the function would."""
    code = bytecode.read(function.__code__)
    outer = {**vars(builtins), **function.__globals__, **outer_variables(function)}
    scope = {names[0]: outer[names[0]] for names in (*code.globals, *code.free) if names[0] in outer}
    definitions = sources.definitions_of(function.__code__)
    if not definitions:
        yield from filter(None, (resolve(names, scope) for names in (*code.globals, *code.free)))
        for module in (imported(name) for name, dots, _ in code.imports if not dots):
            yield from filter(None, (resolve(("", name), {"": module}) for name in code.names))
        return
    nodes = [node for one in definitions for top in body_of(one) for node in ast.walk(top)]
    scope.update(binding for node in nodes for binding in bindings_of(node))
    inner = {node.value for node in nodes if isinstance(node, ast.Attribute)}
    uses: dict[ast.AST, ast.Call | ast.Subscript] = {node.func: node for node in nodes if isinstance(node, ast.Call)}
    uses.update({node.value: node for node in nodes if isinstance(node, ast.Subscript)})
    for node in nodes:
        if node not in inner and (found := resolve(sources.dotted(node), scope)):
            yield found._replace(use=uses.get(node))


def body_of(definition: sources.Definition) -> list[ast.AST]:
    return [*definition.body] if isinstance(definition.body, list) else [definition.body]


def imported(name: str) -> Any:
    """The step meets a failure to import by itself."""
    with contextlib.suppress(Exception):
        return importlib.import_module(name)
    return MISSING


def bindings_of(node: ast.AST) -> Iterator[tuple[str, Any]]:
    if isinstance(node, ast.Import):
        for alias in node.names:
            module, top = imported(alias.name), alias.name.partition(".")[0]
            yield (alias.asname, module) if alias.asname else (top, imported(top))
    elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
        for alias in node.names:
            member = getattr(imported(node.module), alias.name, MISSING)
            yield alias.asname or alias.name, imported(f"{node.module}.{alias.name}") if member is MISSING else member


def resolve(names: tuple[str, ...], scope: dict[str, Any]) -> Reference | None:
    if not names or (value := scope.get(names[0], MISSING)) is MISSING:
        return None
    owner, name = None, names[0]
    for name_in_module in names[1:]:
        if not isinstance(value, ModuleType):
            break
        owner, name = value, name_in_module
        value = vars(owner).get(name, MISSING)
        if value is MISSING and not is_own_module(owner):
            # A library may load its parts when they are first asked for.
            value = getattr(owner, name, MISSING)
    if value is MISSING:
        return None
    if isinstance(value, ModuleType):
        return None if is_own_module(value) else Reference(value, value.__name__, "")
    if owner is not None and not is_own_module(owner):
        return Reference(value, owner.__name__, name)
    return Reference(value, "os", "environ") if value is os.environ else reference_to(value)


def reference_to(value: Any) -> Reference | None:
    """None unless it is a library's function or class."""
    module, name = (getattr(value, key, None) if callable(value) else None for key in ("__module__", "__name__"))
    if isinstance(module, str) and isinstance(name, str) and not is_own_name(module):
        return Reference(value, module, name)
    return None


def path_argument(reference: Reference, function: FunctionType) -> str | None:
    """Its first argument, if that is a constant or a variable from outside the function, and is a string or a path."""
    use = reference.use
    first = use.slice if isinstance(use, ast.Subscript) else next(iter(use.args), None) if use else None
    value = None
    if isinstance(first, ast.Constant):
        value = first.value
    elif isinstance(first, ast.Name):
        code = bytecode.read(function.__code__)
        if (first.id,) in code.free or (first.id,) in code.globals:
            value = {**function.__globals__, **outer_variables(function)}.get(first.id)
    return os.fspath(value) if isinstance(value, str | os.PathLike) else None
