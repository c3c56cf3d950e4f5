"""The syntax trees of the user's code."""

import __future__

import ast
import contextlib
import functools
import linecache
import os
import tokenize
import warnings
from collections.abc import Iterable, Iterator
from types import CodeType, FunctionType
from typing import Any

from ..origins import own_modules
from . import bytecode

Definition = ast.FunctionDef | ast.AsyncFunctionDef | ast.Lambda


def text_of(path: str) -> str:
    """A notebook's cell has a path too, whose text is only in `linecache`."""
    try:
        status = os.stat(path)
        return text_of_file(path, status.st_mtime_ns, status.st_size)
    except (OSError, SyntaxError, ValueError):
        return "".join(linecache.getlines(path)).rstrip()


@functools.lru_cache(maxsize=1024)
def text_of_file(path: str, _modified: int, _size: int) -> str:
    with tokenize.open(path) as file:
        return file.read().rstrip()


def compile_quietly(source: Any, flags: int) -> Any:
    """Python has given its warnings about this text already."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return compile(source, "<source>", "exec", flags | ast.PyCF_ALLOW_TOP_LEVEL_AWAIT, dont_inherit=True)


@functools.lru_cache(maxsize=1024)
def tree_of(text: str) -> ast.Module:
    try:
        tree: ast.Module = compile_quietly(text, ast.PyCF_ONLY_AST)
    except (SyntaxError, ValueError, RecursionError):
        return ast.Module([], [])
    return tree


@functools.lru_cache(maxsize=1024)
def codes_in(text: str, flags: int) -> list[CodeType]:
    found: list[CodeType] = []
    with contextlib.suppress(SyntaxError, ValueError, RecursionError):
        found.append(compile_quietly(tree_of(text), flags))
    for code in found:
        found.extend(inner for inner in code.co_consts if isinstance(inner, CodeType))
    return found


@functools.lru_cache(maxsize=1024)
def definitions_by_line(text: str) -> dict[int, list[Definition]]:
    found: dict[int, list[Definition]] = {}
    for node in ast.walk(tree_of(text)):
        if isinstance(node, Definition):
            first_line = min(one.lineno for one in (node, *getattr(node, "decorator_list", ())))
            found.setdefault(first_line, []).append(node)
    return found


def definitions_of(code: CodeType) -> list[Definition]:
    """The definitions that start on this code's line, of which it is one.

    There are none unless the source, compiled anew, gives the same code: it may have been edited since.
    """
    text, steps = text_of(code.co_filename), bytecode.read(code).steps
    for twin in codes_in(text, code.co_flags & __future__.annotations.compiler_flag):
        is_there = (twin.co_firstlineno, twin.co_name) == (code.co_firstlineno, code.co_name)
        if is_there and bytecode.read(twin).steps == steps:
            on_line = definitions_by_line(text).get(code.co_firstlineno, [])
            return [node for node in on_line if getattr(node, "name", "<lambda>") == code.co_name]
    return []


def own_trees() -> Iterator[tuple[dict[str, Any], ast.Module]]:
    """Each of the user's modules and notebook cells, with its globals."""
    for scope in map(vars, own_modules()):
        # IPython keeps the cells that have run.
        if isinstance(cells := scope.get("_ih"), list):
            yield from ((scope, tree_of(cell.rstrip())) for cell in cells)
        if isinstance(path := scope.get("__file__"), str) and path.endswith(".py"):
            yield scope, tree_of(text_of(path))


def rest_of_script(step: Iterable[FunctionType]) -> Iterator[tuple[dict[str, Any], list[ast.AST]]]:
    """The nodes of each function and top level of the user's that is no part of the step, with its globals."""
    own = {node for function in step for node in definitions_of(function.__code__)}
    for scope, tree in own_trees():
        yield from ((scope, nodes) for owner, nodes in bodies_in(tree).items() if owner not in own)


@functools.lru_cache(maxsize=1024)
def bodies_in(tree: ast.Module) -> dict[ast.AST, list[ast.AST]]:
    """The nodes of the top level and of each function, less those of the functions in it."""
    bodies: dict[ast.AST, list[ast.AST]] = {}
    waiting: list[tuple[ast.AST, ast.AST]] = [(tree, tree)]
    while waiting:
        node, owner = waiting.pop()
        owner = node if isinstance(node, Definition) else owner
        bodies.setdefault(owner, []).append(node)
        waiting.extend((child, owner) for child in ast.iter_child_nodes(node))
    return bodies


def dotted(node: ast.AST) -> tuple[str, ...]:
    """The names of `a.b.c`, or nothing for any other expression."""
    if isinstance(node, ast.Attribute):
        start = dotted(node.value)
        return (*start, node.attr) if start else ()
    return (node.id,) if isinstance(node, ast.Name) else ()
