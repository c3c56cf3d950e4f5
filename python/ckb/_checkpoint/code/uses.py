"""What a function does with each of its variables: which constant subscripts and attributes it takes, and then what.

A name is followed in the functions that this one defines too, whatever it means there. That can only add uses.
"""

import ast
import functools
import re
from dataclasses import dataclass, field
from types import CodeType
from typing import Any, Literal, NamedTuple

from . import bytecode, sources

# With these, code reaches its variables without naming them.
REFLECTION = {"locals", "eval", "exec", "super"}
FRAME_ACCESS = {"_getframe", "currentframe", "f_locals"}


class Step(NamedTuple):
    """`.name`, `[key]`, `.get(key)`, `key in`, `(...)`, or an assignment to `.name`."""

    kind: Literal["attribute", "item", "get", "has", "call", "store"]
    key: Any = None


class Use(NamedTuple):
    """The steps taken from a variable. Unless an alias or a callee gets what they lead to, all of that may be used."""

    steps: tuple[Step, ...] = ()
    alias: str | None = None
    callee: tuple[str, ...] = ()
    # The position or the keyword of the argument.
    argument: int | str = 0


WHOLE = Use()


@dataclass
class Body:
    uses: dict[str, list[Use]] = field(default_factory=dict)
    # The names that it binds itself, whose values are not known before it runs.
    bound: set[str] = field(default_factory=set)


@functools.lru_cache(maxsize=4096)
def body_of(code: CodeType) -> Body | None:
    """None if its uses cannot be told."""
    definitions, facts = sources.definitions_of(code), bytecode.read(code)
    if not definitions or facts.names & FRAME_ACCESS or REFLECTION & {names[0] for names in facts.globals}:
        return None
    body = Body()
    for definition in definitions:
        statements = definition.body if isinstance(definition.body, list) else [definition.body]
        nodes = [node for statement in statements for node in ast.walk(statement)]
        if any(map(evaluates_unknown_text, nodes)):
            return None
        Reader(definition, nodes).add_to(body)
    # pandas and DuckDB look up the names in a query among their caller's variables.
    for name in {word for text in facts.strings for word in re.findall(r"(?<=@)\w+|\w+(?=[.\[])", text)}:
        if name in body.bound:
            body.uses.setdefault(name, []).append(WHOLE)
    return body


def evaluates_unknown_text(node: ast.AST) -> bool:
    match node:
        case ast.Call(func=ast.Name("vars"), args=[]):
            return True
        case ast.Call(func=ast.Attribute(attr="query" | "eval"), args=[text, *_]):
            return not isinstance(text, ast.Constant | ast.JoinedStr)
    return False


class Reader:
    def __init__(self, definition: sources.Definition, nodes: list[ast.AST]) -> None:
        self.definition, self.nodes = definition, nodes
        self.parents = {child: node for node in ast.walk(definition) for child in ast.iter_child_nodes(node)}
        self.shared = {name for node in nodes if isinstance(node, ast.Global | ast.Nonlocal) for name in node.names}
        # What a class body assigns is reached as an attribute, and its annotations are evaluated.
        self.defines_class = any(isinstance(node, ast.ClassDef) for node in nodes)

    def add_to(self, body: Body) -> None:
        annotations = [node.annotation for node in self.nodes if isinstance(node, ast.AnnAssign)]
        unevaluated = {node for one in annotations for node in ast.walk(one) if not self.defines_class}
        for node in self.nodes:
            if not isinstance(node, ast.Name) or node in unevaluated:
                continue
            if isinstance(node.ctx, ast.Load):
                body.uses.setdefault(node.id, []).append(self.use_from(node))
            elif node.id in self.shared or isinstance(self.parents[node], ast.AugAssign):
                body.uses.setdefault(node.id, []).append(WHOLE)
        for node in self.parents:
            body.bound.update(names_bound_by(node))

    def use_from(self, node: ast.AST) -> Use:
        steps: list[Step] = []
        while taken := self.step_from(node):
            step, node = taken
            steps.append(step)
        parent = self.parents[node]
        match parent:
            case ast.Assign(targets=[ast.Name(alias)]) | ast.AnnAssign(target=ast.Name(alias)) if parent.value is node:
                if alias not in self.shared and not self.defines_class:
                    return Use(tuple(steps), alias=alias)
            case ast.Call(func=callee, args=arguments) if node in arguments:
                if not any(isinstance(argument, ast.Starred) for argument in arguments):
                    position = [*arguments, node].index(node)
                    return Use(tuple(steps), callee=sources.dotted(callee), argument=position)
            case ast.keyword(arg=str(keyword)) if isinstance(call := self.parents[parent], ast.Call):
                return Use(tuple(steps), callee=sources.dotted(call.func), argument=keyword)
        return Use(tuple(steps))

    def step_from(self, node: ast.AST) -> tuple[Step, ast.AST] | None:
        """The step that is taken from this expression, and the expression that it makes."""
        parent = self.parents[node]
        above = self.parents.get(parent)
        match parent, above:
            case ast.Attribute(attr="get"), ast.Call(func=called, args=[ast.Constant(key), *_]) if called is parent:
                return Step("get", key), above
            case ast.Attribute(attr=name, ctx=ast.Load()), _:
                return Step("attribute", name), parent
            case ast.Attribute(attr=name, ctx=ast.Store()), _ if not isinstance(above, ast.AugAssign):
                return Step("store", name), parent
            case ast.Subscript(value=value, slice=ast.Constant(key), ctx=ast.Load()), _ if value is node:
                return Step("item", key), parent
            case ast.Compare(left=ast.Constant(key), ops=[ast.In() | ast.NotIn()]), _:
                return Step("has", key), parent
            case ast.Call(func=ast.Name("getattr"), args=[value, ast.Constant(str(name)), *_]), _ if value is node:
                return Step("attribute", name), parent
            case ast.Call(func=called), _ if called is node:
                return Step("call"), parent
        return None


def names_bound_by(node: ast.AST) -> list[str]:
    match node:
        case ast.Name(id=name, ctx=ast.Store() | ast.Del()) | ast.arg(arg=name):
            return [name]
        case ast.alias(name=module, asname=alias):
            return [alias or module.partition(".")[0]]
    # Definitions, `except ... as` and the patterns of `match`.
    return [name for name in (getattr(node, "name", None), getattr(node, "rest", None)) if isinstance(name, str)]
