"""The pieces of a value that code can come to use: `CFG["limit"]` and not `CFG`, a method and not its whole class.

A step is followed only where taking it runs none of the object's own code. Wherever that is in doubt,
or the object goes somewhere that cannot be followed, the piece is all of the object.
"""

import abc
import collections
import dataclasses
import functools
import inspect
import sys
import typing
from collections.abc import Iterable
from types import FunctionType, MappingProxyType, MemberDescriptorType, ModuleType
from typing import Any, NamedTuple

from ..origins import is_own_function, is_own_module, is_own_name
from . import bytecode
from .uses import WHOLE, Step, Use, body_of

# Code that walks a tree or a linked list would otherwise be followed to its ends.
MOST_STEPS = 8
MAPPINGS = (dict, collections.OrderedDict, collections.defaultdict, MappingProxyType)
INERT_BASES = (object, abc.ABC, typing.Generic)
TUPLE_FIELD = type(vars(collections.namedtuple("Sample", "field"))["field"])
# Stands for an entry or a variable that is not there.
ABSENT = ("absent",)
MISSING: Any = object()


class Instance(NamedTuple):
    """An object that the code will make of one of the user's classes. Its state comes from the code."""

    kind: type


class Piece(NamedTuple):
    # Such as `["train"].lr`.
    path: str
    value: Any
    # Whether it is a class's code, or all of the class, and not data.
    is_of_class: bool = False


def outer_variables(function: FunctionType) -> dict[str, Any]:
    """The variables that it closes over, less those that have no value yet."""
    found = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        try:
            found[name] = cell.cell_contents
        except ValueError:
            found[name] = ABSENT
    return found


def pieces_of_variable(value: Any, function: FunctionType, name: str) -> list[Piece]:
    """For a global of `function`, or a variable that it closes over."""
    body, code = body_of(function.__code__), bytecode.read(function.__code__)
    if body is not None and is_own_function(function):
        uses = body.uses.get(name, [WHOLE])
    else:
        chains = [names[1:] for names in (*code.globals, *code.free) if names[0] == name]
        uses = [Use(tuple(Step("attribute", one) for one in chain)) for chain in sorted(chains)]
    narrowing = Narrowing()
    narrowing.follow(value, (), uses, function)
    return narrowing.pieces()


def pieces_of_argument(value: Any, function: FunctionType, argument: int | str) -> list[Piece]:
    narrowing = Narrowing()
    narrowing.pass_to(value, (), function, argument)
    return narrowing.pieces()


def parameter_of(function: FunctionType, argument: int | str) -> str | None:
    """None if the argument lands in `*args` or `**kwargs`."""
    code = function.__code__
    if isinstance(argument, int):
        return code.co_varnames[argument] if argument < code.co_argcount else None
    by_keyword = code.co_varnames[code.co_posonlyargcount : code.co_argcount + code.co_kwonlyargcount]
    return argument if argument in by_keyword else None


Path = tuple[str, ...]
# A value and the path to it, or None once a walk has ended.
Reached = tuple[Any, Path] | None


class Narrowing:
    def __init__(self) -> None:
        self.found: dict[Path, Piece] = {}
        self.followed: set[tuple[Path, FunctionType, str]] = set()

    def pieces(self) -> list[Piece]:
        """Less those that lie inside another."""
        outermost = [path for path in self.found if not any(path[:end] in self.found for end in range(len(path)))]
        return [self.found[path] for path in sorted(outermost)]

    def keep(self, value: Any, path: Path, is_of_class: bool = False) -> Reached:
        """Takes all of the value, which ends the walk that led to it."""
        if isinstance(value, Instance):
            value, path = value.kind, path[:-1]
        self.found[path] = Piece("".join(path), value, is_of_class or isinstance(value, type))
        return None

    def follow(self, value: Any, path: Path, uses: Iterable[Use], function: FunctionType) -> None:
        for use in uses:
            reached = self.walk(value, path, use.steps)
            if reached is None:
                continue
            if not has_pieces(reached[0]):
                self.keep(*reached)
            elif use.alias:
                self.follow_local(*reached, function, use.alias)
            else:
                self.pass_to(*reached, callee_named(use.callee, function), use.argument)

    def pass_to(self, value: Any, path: Path, function: FunctionType | None, argument: int | str) -> None:
        name = parameter_of(function, argument) if function and is_own_function(function) else None
        if function is None or name is None or not has_pieces(value):
            self.keep(value, path)
        else:
            self.follow_local(value, path, function, name)

    def follow_local(self, value: Any, path: Path, function: FunctionType, name: str) -> None:
        body = body_of(function.__code__)
        # The compiler renames `__name` in a class, so the source does not have such a name.
        if body is None or "__" in name:
            self.keep(value, path)
        elif (path, function, name) not in self.followed:
            self.followed.add((path, function, name))
            self.follow(value, path, body.uses.get(name, []), function)

    def walk(self, value: Any, path: Path, steps: tuple[Step, ...]) -> Reached:
        """Where the steps lead. None if they end early, at something that has been kept or that needs no keeping."""
        for step in steps:
            if len(path) >= MOST_STEPS:
                reached = self.keep(value, path)
            elif step.kind in ("attribute", "store"):
                reached = self.attribute(value, path, step)
            elif step.kind == "call":
                reached = self.call(value, path)
            else:
                reached = self.item(value, path, step)
            if reached is None:
                return None
            value, path = reached
        return value, path

    def item(self, value: Any, path: Path, step: Step) -> Reached:
        inner = (*path, f"[{step.key!r}]")
        if type(value) in (list, tuple) and step.kind == "item" and type(step.key) is int and step.key < len(value):
            return value[step.key], inner
        if type(value) not in MAPPINGS:
            return self.keep(value, path)
        if step.key in value:
            return value[step.key], inner
        # A `defaultdict` makes the entry, and any other mapping raises.
        return self.keep(value, path) if step.kind == "item" else self.keep(ABSENT, inner)

    def call(self, kind: Any, path: Path) -> Reached:
        hooks = ("__new__", "__del__", "__setattr__", "__getattr__", "__getattribute__")
        if not is_plain_class(kind) or any(member_of(kind, name) is not MISSING for name in hooks):
            return self.keep(kind, path)
        made, inner = Instance(kind), (*path, "()")
        for name in ("__init__", "__post_init__"):
            method = member_of(kind, name)
            if method is MISSING:
                self.keep(ABSENT, (*inner, f".{name}"), is_of_class=True)
            elif not isinstance(method, FunctionType):
                return self.keep(kind, path)
            elif dataclasses.is_dataclass(kind) and method.__code__.co_filename == "<string>":
                # It only stores each field.
                self.keep(method, (*inner, f".{name}"), is_of_class=True)
                for one in dataclasses.fields(kind):
                    self.attribute(made, inner, Step("store", one.name))
            else:
                self.method(method, made, inner, name)
        return made, inner

    def method(self, function: Any, receiver: Any, path: Path, name: str) -> Reached:
        self.keep(function, (*path, f".{name}"), is_of_class=True)
        self.pass_to(receiver, path, function if isinstance(function, FunctionType) else None, 0)
        return None

    def attribute(self, value: Any, path: Path, step: Step) -> Reached:
        name, inner = step.key, (*path, f".{step.key}")
        is_made = isinstance(value, Instance)
        if not has_pieces(value) or (step.kind == "store" and not is_made):
            return self.keep(value, path)
        if isinstance(value, ModuleType):
            is_plain = name in vars(value) and (value is not sys or name == "argv")
            return (vars(value)[name], inner) if is_plain else self.keep(value, path)
        if name.startswith("__"):
            return self.keep(value, path)
        kind = value.kind if is_made else value if isinstance(value, type) else type(value)
        member = member_of(kind, name)
        is_slot = isinstance(member, MemberDescriptorType | TUPLE_FIELD)
        if step.kind == "store":
            return self.keep(value, path) if inspect.isdatadescriptor(member) and not is_slot else None
        if not is_made and value is not kind:
            if is_slot and hasattr(value, name):
                return getattr(value, name), inner
            if name in getattr(value, "__dict__", ()) and not inspect.isdatadescriptor(member):
                return vars(value)[name], inner
        if member is MISSING or is_slot:
            return self.keep(ABSENT, inner, is_of_class=True) if is_made else self.keep(value, path)
        if not hasattr(type(member), "__get__"):
            return member, inner
        if isinstance(member, staticmethod) or (value is kind and isinstance(member, FunctionType)):
            return self.keep(member, inner, is_of_class=True)
        if isinstance(member, classmethod) and value is kind:
            return self.method(member.__func__, kind, path, name)
        if isinstance(member, FunctionType | property) and value is not kind:
            return self.method(member.fget if isinstance(member, property) else member, value, path, name)
        return self.keep(value, path)


def member_of(kind: Any, name: str) -> Any:
    return next((vars(base)[name] for base in kind.__mro__ if base not in INERT_BASES and name in vars(base)), MISSING)


def is_plain_class(value: Any) -> bool:
    """A library's base class or metaclass may call any method."""
    if type(value) not in (type, abc.ABCMeta):
        return False
    return all(base in INERT_BASES or is_own_name(base.__module__) for base in value.__mro__)


def has_pieces(value: Any) -> bool:
    kind = type(value)
    if kind in (*MAPPINGS, list, tuple, Instance):
        return True
    if issubclass(kind, ModuleType):
        return value is sys or is_own_module(value)
    if issubclass(kind, type):
        return is_plain_class(value)
    is_record = kind.__module__ == "argparse" or kind.__name__ == "SimpleNamespace" or is_own_name(kind.__module__)
    return is_record and not isinstance(member_of(kind, "__getattribute__"), FunctionType | functools.partial)


def callee_named(names: tuple[str, ...], function: FunctionType) -> FunctionType | None:
    """The function that a dotted name stands for, if no object is bound to its first argument."""
    body = body_of(function.__code__)
    if not names or body is None or names[0] in body.bound:
        return None
    value = outer_variables(function).get(names[0], function.__globals__.get(names[0]))
    for name in names[1:]:
        if isinstance(value, ModuleType):
            value = vars(value).get(name)
        elif is_plain_class(value) and isinstance(member := member_of(value, name), staticmethod):
            value = member.__func__
        else:
            return None
    return value if isinstance(value, FunctionType) else None
