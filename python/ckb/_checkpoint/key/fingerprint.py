"""Digests of code and values. Each variable from outside the code is a part of its own, which a reason can name."""

import builtins
import contextlib
import copyreg
import functools
import gc
import hashlib
import importlib.util
import io
import os
import re
import sys
import threading
import types
from collections.abc import Iterable
from typing import Any

from .. import generators
from ..cache import Part
from ..code import attached, bytecode, narrowing
from ..code.narrowing import ABSENT, Piece
from ..findings import Findings
from ..ignored import Ignored
from ..libraries import DATABASE_PACKAGES, LOGGING_PACKAGES
from ..origins import is_installed_file, is_own_function, is_own_module, is_own_name, package_of
from ..printing import OpenStream
from ..spark.objects import SparkObjects
from ..watching.stand_ins import original_of
from . import annotations, data

CONNECTION_CLASS = re.compile(r"(Connection|Cursor|Engine|Client|Session|[Ss]ocket|FileSystem)$|^(connection|cursor)$")
# They hold nothing that a result could depend on. What is read of the environment is watched.
INERT = (
    *(type(threading.Lock()), type(threading.RLock()), type(os.environ), OpenStream),
    *(types.GetSetDescriptorType, types.MemberDescriptorType),
)
# What Python and pydantic keep on a class for their own ends. The rest of the class says the same.
BOOKKEEPING = re.compile(
    r"_abc_impl|__(dict|weakref|doc|module|firstlineno|slotnames|static_attributes|classdictcell|signature|annotat\w+"
    r"|pydantic_(core_schema|validator|serializer|parent_namespace|setattr_handlers|complete))__"
)


class Fingerprint:
    def __init__(self, findings: Findings, ignored: Ignored, spark: SparkObjects | None = None) -> None:
        self.findings, self.ignored = findings, ignored
        self.spark = spark or SparkObjects(findings)
        # The facts of each part, by its topic and name. A class has one for each method that is used.
        self.facts: dict[tuple[str, str], dict[bytes, Any]] = {}
        # The value of each variable, or piece of one, by its label.
        self.variables: dict[str, Any] = {}
        self.classes: list[type] = []
        self._followed: set[tuple[int, str, str]] = set()
        # Each object is kept beside its digest, so that its id is not given to another.
        self._digests: dict[int, tuple[object, bytes]] = {}
        self._depth = 0
        self._home: object = None

    def parts(self) -> list[Part]:
        found: list[Part] = []
        for (topic, name), facts in sorted(self.facts.items()):
            value, *others = facts.values()
            # Only numbers are kept in the clear, since a string may be a password.
            is_plain = value is None or (type(value) in (bool, int, float) and abs(value) < 1e30)
            fact = {"text": repr(value)} if is_plain and not others else {"digest": combine(*sorted(facts)).hex()}
            found.append((topic, name, fact))
        return found

    def add(self, topic: str, name: str, digest: bytes, value: object = ()) -> None:
        self.facts.setdefault((topic, name), {})[digest] = value

    def add_process(self, process: Any) -> None:
        function, arguments = unbound(process)
        with self.findings.looking_at(None):
            if not isinstance(function, types.FunctionType) or not is_own_function(function):
                return self.add("code", "process", self.digest(process))
            self._home = function.__globals__.get("__name__")
            for argument, value in [*defaults_of(function).items(), *arguments.items()]:
                label = narrowing.parameter_of(function, argument) or f"argument {argument}"
                self.add_pieces(label, value, narrowing.pieces_of_argument(value, function, argument))
            for name, value in narrowing.outer_variables(function).items():
                self.add_pieces(name, value, narrowing.pieces_of_variable(value, function, name))
            self.add("code", "process", self.all(self.own_code(function), [*defaults_of(function)], [*arguments]))

    def add_global(self, scope: dict[str, Any], name: str, function: types.FunctionType | None = None) -> None:
        """With a `function`, only what that takes of it."""
        if name not in scope and hasattr(builtins, name):
            return
        value, module = scope.get(name, ABSENT), scope.get("__name__")
        pieces = narrowing.pieces_of_variable(value, function, name) if function else [Piece("", value)]
        fresh = [piece for piece in pieces if (id(scope), name, piece.path) not in self._followed]
        self._followed.update((id(scope), name, piece.path) for piece in fresh)
        self.add_pieces(name if module in (self._home, None) else f"{module}.{name}", value, fresh, is_global=True)

    def add_pieces(self, variable: str, whole: Any, pieces: Iterable[Piece], is_global: bool = False) -> None:
        for path, value, is_of_class in pieces:
            label = variable + path
            if self.ignored.covers_object(whole) or self.ignored.covers_variable(label):
                continue
            self.variables[label] = value
            is_named = is_global and (not path or isinstance(whole, types.ModuleType)) and "[" not in path
            with self.findings.looking_at(label):
                held = len(self.findings.held)
                digest = self.digest(value)
                if is_named and self.findings.held[held:] and self.findings.held[held] is original_of(value):
                    del self.findings.held[held]
                if is_of_class and not isinstance(value, type):
                    owner = label.rpartition(".")[0].removesuffix("()")
                    self.add("code", f"class {owner}", combine(path.encode(), digest))
                else:
                    kind = "function" if isinstance(value, types.FunctionType) else "variable"
                    self.add("code", f"{'class' if isinstance(value, type) else kind} {label}", digest, value)

    def digest(self, value: Any) -> bytes:
        kind = type(value)
        if kind is str:
            if len(value) <= 1 << 16:
                self.findings.strings.add(value)
            return combine(b"str", value.encode(errors="surrogatepass"))
        if value is None or kind in (bool, float, complex, range, type(...)):
            return combine(repr(value).encode())
        if kind in (int, bytes, bytearray):
            return combine(kind.__name__.encode(), hex(value).encode() if kind is int else value)
        if callable(value) and not isinstance(value, type):
            # A checkpoint inside another sees the stand-ins of the outer one's recording.
            value = original_of(value)
            self.findings.held.append(value)
        if id(value) not in self._digests:
            self._digests[id(value)] = value, combine(b"cycle", str(self._depth).encode())
            self._depth += 1
            try:
                self._digests[id(value)] = value, self.composite(value, type(value))
            finally:
                self._depth -= 1
        return self._digests[id(value)][1]

    def all(self, *values: object) -> bytes:
        return combine(*map(self.digest, values))

    def of_pieces(self, pieces: Iterable[Piece]) -> bytes:
        return combine(*(combine(piece.path.encode(), self.digest(piece.value)) for piece in pieces))

    def composite(self, value: Any, kind: type) -> bytes:
        if self.ignored.covers_object(value) or is_inert(value, kind):
            return combine(b"inert")
        if kind in (list, tuple):
            return combine(kind.__name__.encode(), *map(self.digest, value))
        if kind in (set, frozenset):
            return combine(b"set", *sorted(map(self.digest, value)))
        if kind in (dict, types.MappingProxyType):
            return combine(b"dict", *(self.all(key, item) for key, item in value.items()))
        if issubclass(kind, types.ModuleType):
            return self.module(value)
        if issubclass(kind, type):
            return self.of_class(value)
        if kind is types.FunctionType:
            return self.generic(value) if {"registry", "dispatch"} <= vars(value).keys() else self.function(value)
        if kind in (types.MethodType, functools.partial):
            return self.bound(value)
        if issubclass(kind, functools.singledispatchmethod):
            return self.all(kind, value.dispatcher)
        if issubclass(kind, property):
            return self.all(kind, value.fget, value.fset, value.fdel)
        if issubclass(kind, functools.cached_property):
            return self.all(kind, value.func)
        if kind.__name__ == "_lru_cache_wrapper":
            if attached.holds_own_code(value.__wrapped__):
                self.findings.memos.append(value)
            return self.all(kind, value.__wrapped__)
        if issubclass(kind, staticmethod | classmethod):
            return self.all(kind, value.__wrapped__)
        if generators.is_generator(value):
            return self.generator(value)
        return self.instance(value, kind)

    def generic(self, function: Any) -> bytes:
        """A `singledispatch` function is its cases. What else it holds is a cache."""
        cases = list(function.registry.items())
        if not is_own_name(function.__module__):
            cases = [case for case in cases if case[0] is object or attached.holds_own_code(case[1])]
        return self.all("singledispatch", cases)

    def bound(self, value: Any) -> bytes:
        function, arguments = unbound(value)
        digests = [self.digest(function), self.digest([*arguments])]
        for argument, given in arguments.items():
            if isinstance(function, types.FunctionType):
                digests.append(self.of_pieces(narrowing.pieces_of_argument(given, function, argument)))
            else:
                digests.append(self.digest(given))
        return combine(*digests)

    def generator(self, value: Any) -> bytes:
        """Its state is a part of its own, since a draw from it is no change that a hit would lose."""
        if package := next((name for name, one in generators.global_generators().items() if one is value), None):
            self.findings.packages.add(package)
            return self.all("global generator", package)
        self.findings.generators.append((self.findings.variable or "process", value))
        spawned = getattr(getattr(value, "_seed_seq", None), "n_children_spawned", None)
        return self.all(type(value), len(self.findings.generators), spawned)

    def instance(self, value: Any, kind: type) -> bytes:
        if issubclass(kind, os.PathLike):
            self.findings.paths.append(path := os.fsdecode(value))
            self.findings.strings.add(path)
        for describe in (self.spark.describe, data.describe, annotations.describe):
            if (description := describe(value)) is not None:
                return self.all(kind, *description)
        name = f"{kind.__module__}.{kind.__qualname__}"
        if is_own_name(kind.__module__):
            self.note_lazy_attributes(value)
        elif CONNECTION_CLASS.search(kind.__name__):
            return self.unseen(f"holds a connection (a {name})")
        # What pickle would save of an object is its state.
        try:
            reducer = copyreg.dispatch_table.get(kind)
            reduced: Any = reducer(value) if reducer else value.__reduce_ex__(4)
        except Exception:
            return self.unseen(f"holds a {name}")
        if isinstance(reduced, str):
            self.use_package(getattr(value, "__module__", None))
            # pickle knows it only by a name, but it may be made of the user's code, as by `np.frompyfunc`.
            inner = [getattr(value, "__wrapped__", None), *filter(attached.holds_own_code, gc.get_referents(value))]
            return self.all(kind, getattr(value, "__module__", None), reduced, inner)
        make, arguments, state, items, entries = (*reduced, None, None, None)[:5]
        if package_of(kind.__module__) == "pandas" and isinstance(state, dict):
            # pandas fills these in as the object is used.
            state = {name: item for name, item in state.items() if name != "_cache"}
        return self.all(kind, make, arguments, state, list(items or ()), list(entries or ()))

    def note_lazy_attributes(self, value: Any) -> None:
        for name, member in (item for base in type(value).__mro__ for item in vars(base).items()):
            if isinstance(member, functools.cached_property) and name not in vars(value):
                self.findings.lazy_attributes.append((vars(value), name))

    def unseen(self, why: str) -> bytes:
        """The rest of the value that holds it still counts."""
        self.findings.unseen(why)
        return combine(b"unseen")

    def use_package(self, module_name: object) -> None:
        package = package_of(module_name)
        if package in DATABASE_PACKAGES:
            self.findings.unseen(f"uses {package.lstrip('_')}")
        self.findings.packages.add(package)

    def module(self, module: types.ModuleType) -> bytes:
        if is_own_module(module):
            self.add_all_globals(vars(module))
        else:
            self.use_package(module.__name__)
        return combine(b"module", module.__name__.encode())

    def add_all_globals(self, scope: dict[str, Any]) -> None:
        self.findings.own_modules.add(str(scope.get("__name__")))
        for name in list(scope):
            is_pythons_own = name in vars(types.ModuleType("")) or name in (
                *("__builtins__", "__file__", "__cached__", "__path__", "__warningregistry__"),
                *("__annotations__", "__annotate__", "__conditional_annotations__"),
            )
            if not is_pythons_own:
                self.add_global(scope, name)

    def of_class(self, kind: type) -> bytes:
        self.classes.append(kind)
        if not is_own_name(kind.__module__):
            self.use_package(kind.__module__)
            return combine(kind.__module__.encode(), kind.__qualname__.encode())
        self.findings.own_modules.add(kind.__module__)
        members = {name: member for name, member in sorted(vars(kind).items()) if not BOOKKEEPING.fullmatch(name)}
        # The order of an enum's members and of a record's fields is in these, and in members that list them.
        hints = annotations.of(kind)
        self.add_names_in_hints(hints, getattr(sys.modules.get(kind.__module__), "__dict__", {}))
        order = [name for name, member in vars(kind).items() if name in members and not callable(member)]
        return self.all(
            kind.__name__, kind.__bases__, type(kind), members, hints, [one for one in order if one[0] != "_"]
        )

    def add_names_in_hints(self, hints: dict[str, Any], scope: dict[str, Any]) -> None:
        for name in sorted(annotations.names_in(hints) & scope.keys()):
            self.add_global(scope, name)

    def function(self, function: types.FunctionType) -> bytes:
        is_own = is_own_function(function)
        if not is_own:
            self.use_package(function.__globals__.get("__name__"))
            # One that a package made on request, as a decorator does, may hold the user's own.
            if not function.__closure__ or (not is_own_name(function.__module__) and "<" not in function.__qualname__):
                return self.all(function.__module__.encode(), function.__qualname__.encode(), function.__defaults__)
        captured = [
            self.of_pieces(narrowing.pieces_of_variable(value, function, name))
            for name, value in narrowing.outer_variables(function).items()
        ]
        for name, value in defaults_of(function).items():
            captured += [name.encode(), self.of_pieces(narrowing.pieces_of_argument(value, function, name))]
        code = self.own_code(function) if is_own else function.__code__.co_code
        # pandas and Spark name a column after the function that made it.
        return combine(function.__name__.encode(), code, *captured)

    def own_code(self, function: types.FunctionType) -> bytes:
        scope, code, findings = function.__globals__, bytecode.read(function.__code__), self.findings
        findings.functions.append(function)
        findings.own_modules.add(str(scope.get("__name__")))
        findings.strings |= code.strings
        findings.names |= code.names
        findings.attributes |= code.attributes
        names = sorted({names[0] for names in code.globals})
        for name in names:
            self.add_global(scope, name, function)
        if any(name in ("globals", "eval", "exec") and name not in scope for name in names):
            self.add_all_globals(scope)
        for name, dots, members in sorted(code.imports):
            with findings.looking_at(name), contextlib.suppress(ImportError, ValueError):
                self.add_import(importlib.util.resolve_name("." * dots + name, scope.get("__package__")), members)
        return self.all(code.steps, vars(function), annotations.text_of(function))

    def add_import(self, name: str, members: tuple[str, ...]) -> None:
        """The user's own module is imported now, since only so can its values be seen."""
        spec = importlib.util.find_spec(package_of(name))
        place = spec and (spec.origin or next(iter(spec.submodule_search_locations or ()), None))
        if not place or not os.path.isabs(place) or is_installed_file(place):
            return self.use_package(name)
        module = __import__(name, fromlist=members)
        for member in members:
            self.add_global(vars(module), member)
        if not members:
            self.digest(module)


def is_inert(value: Any, kind: type) -> bool:
    if issubclass(kind, INERT):
        return True
    if issubclass(kind, io.IOBase):
        return any(value is stream for stream in (sys.stdout, sys.stderr, sys.__stdout__, sys.__stderr__))
    is_logger = any(package_of(base.__module__) in LOGGING_PACKAGES for base in kind.__mro__)
    # A progress bar may stand in for the list that it goes through.
    return is_logger and getattr(value, "__dict__", {}).get("iterable") is None


def unbound(value: Any) -> tuple[Any, dict[int | str, Any]]:
    """The function in a partial or a bound method, and the arguments that it is given, by position or keyword."""
    positional: tuple[Any, ...] = ()
    keywords: dict[str, Any] = {}
    while type(value) in (types.MethodType, functools.partial):
        if isinstance(value, types.MethodType):
            value, positional = value.__func__, (value.__self__, *positional)
        else:
            value, positional, keywords = value.func, (*value.args, *positional), {**value.keywords, **keywords}
    arguments: dict[int | str, Any] = dict(enumerate(positional))
    arguments.update(keywords.items())
    return value, arguments


def defaults_of(function: types.FunctionType) -> dict[str, Any]:
    code, defaults = function.__code__, function.__defaults__ or ()
    names = code.co_varnames[: code.co_argcount]
    return {**dict(zip(reversed(names), reversed(defaults), strict=False)), **(function.__kwdefaults__ or {})}


def combine(*pieces: bytes | bytearray) -> bytes:
    hasher = hashlib.sha256()
    for piece in pieces:
        hasher.update(len(piece).to_bytes(8, "little"))
        hasher.update(piece)
    return hasher.digest()
