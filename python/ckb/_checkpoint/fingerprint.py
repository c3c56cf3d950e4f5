"""The half of a key that is known before `process` runs: its code, and all that it captures."""

import collections
import contextlib
import copyreg
import functools
import hashlib
import importlib
import importlib.util
import logging
import os
import re
import sys
import threading
import types
from collections.abc import Iterable, Iterator
from typing import Any

from .._errors import FingerprintError
from . import attached, bytecode, data, library_state, plans
from .cache import Cache, Part
from .origins import is_installed_file, is_own_module, is_own_name
from .stand_ins import original_of
from .unseen import Unseen

# Code that uses these reads data in ways that nothing here can observe.
DATABASE_MODULES = {
    *("adbc_driver_manager", "connectorx", "cx_Oracle", "duckdb", "MySQLdb", "oracledb"),
    *("psycopg", "psycopg2", "pymssql", "pyodbc", "sqlalchemy"),
}
CONNECTION_CLASS = re.compile(r"(Connection|Cursor|Engine|Client|Session|[Ss]ocket|FileSystem)$|^(connection|cursor)$")
# They hold nothing that a result could depend on.
INERT = (
    *(logging.Logger, logging.LoggerAdapter, type(threading.Lock()), type(threading.RLock()), type(os.environ)),
    *(types.GetSetDescriptorType, types.MemberDescriptorType),
)
BOOKKEEPING = {"__dict__", "__weakref__", "__doc__", "__module__", "__firstlineno__", "__slotnames__", "_abc_impl"}


class Fingerprint:
    def __init__(self, cache: Cache, version: object) -> None:
        self.cache, self.version = cache, version
        self.parts: list[Part] = []
        # Strings that may name files, tables or registered functions.
        self.strings: set[str] = set()
        # The attributes and globals that the user's code names.
        self.names: set[str] = set()
        self.memos: list[Any] = []
        # By id, how often a callable was reached other than as a module's global.
        self.held: collections.Counter[int] = collections.Counter()
        self.packages: set[str] = set()
        self.modules: set[str] = set()
        self.functions: list[types.FunctionType] = []
        # The code of the UDFs that were reached.
        self.udfs: list[Any] = []
        self.unknown_settings: list[str] = []
        self.session: Any = None
        self.plans = plans.Plans(self)
        self._variables: set[tuple[int, tuple[str, ...]]] = set()
        # Each object is kept beside its digest, so that its id is not given to another.
        self._digests: dict[int, tuple[object, bytes]] = {}
        self._home: dict[str, Any] = {}

    def of_process(self, process: Any) -> list[Part]:
        self._home = getattr(process, "__globals__", {})
        with self.tolerating("`process`"):
            if isinstance(process, types.FunctionType):
                self.add("code", "process", self.function(process, is_process=True))
            else:
                self.add("code", "process", self.digest(process))
        self.state_of_libraries()
        self.attached_code()
        if self.version is not None:
            self.add("setting", "version", self.digest(self.version), self.version)
        self.parts.append(("setting", "kind", {"text": "checkpoint 2"}))
        if "pyspark" in self.packages:
            self.session = self.session or plans.active_session()
        settings = plans.settings(self.session) if self.session else {}
        runtime = self.cache.ask("runtime", python=sys.executable, modules=sorted(self.packages), spark=settings)
        self.parts.extend(("runtime", name, {"text": text}) for name, text in runtime)
        return self.parts.copy()

    def state_of_libraries(self) -> None:
        packages = self.packages.copy()
        options = [option for option in library_state.options(packages) if not library_state.is_for_display(option[0])]
        for label, value in [*options, *library_state.assignments(packages, self.functions)]:
            if value is library_state.UNKNOWN:
                self.unknown_settings.append(label)
                continue
            # What cannot be hashed, such as a stream for a library's log, is no reason to refuse.
            with contextlib.suppress(Unseen, RecursionError):
                self.add("setting", label, self.digest(value), value)

    def attached_code(self) -> None:
        places, tried = attached.namespaces(), set[str]()
        while names := {*self.names, *filter(str.isidentifier, self.strings)} - tried:
            tried |= names
            for label, member in sorted(attached.members_named(names, places), key=lambda found: found[0]):
                with self.tolerating(f"the attribute `{label}`"):
                    self.add("code", f"attribute {label}", self.digest(member))

    def add(self, topic: str, name: str, digest: bytes, value: object = ()) -> None:
        # Only numbers are kept in the clear, since a string may be a password.
        is_plain = value is None or (type(value) in (bool, int, float) and abs(value) < 1e30)  # type: ignore[arg-type]
        self.parts.append((topic, name, {"text": repr(value)} if is_plain else {"digest": digest.hex()}))

    @contextlib.contextmanager
    def tolerating(self, subject: str) -> Iterator[None]:
        """What cannot be fingerprinted is an error, unless `version` stands for it."""
        try:
            yield
        except (Unseen, RecursionError) as error:
            self.refuse(subject, str(error) if isinstance(error, Unseen) else "holds objects that nest too deeply")

    def refuse(self, subject: str, why: str) -> None:
        if self.version is None:
            raise FingerprintError(
                f"{subject} {why}, so ckb cannot tell when it changes. Pass version=... to checkpoint(),"
                " and change that when it does."
            ) from None

    def unseen(self, why: str) -> bytes:
        """With a version, the rest of the value that holds it still counts."""
        if self.version is None:
            raise Unseen(why)
        return self.digest("unseen")

    def digest(self, value: Any) -> bytes:
        kind = type(value)
        if kind is str:
            if len(value) <= 4096:
                self.strings.add(value)
            return combine(b"str", value.encode(errors="surrogatepass"))
        if value is None or kind in (bool, float, complex, range, type(...)):
            return combine(repr(value).encode())
        if kind in (int, bytes, bytearray):
            return combine(kind.__name__.encode(), hex(value).encode() if kind is int else value)
        if callable(value):
            # A checkpoint inside another sees the stand-ins of the outer one's recording.
            value = original_of(value)
            self.held[id(value)] += 1
        if id(value) not in self._digests:
            self._digests[id(value)] = value, combine(b"cycle", str(len(self._digests)).encode())
            self._digests[id(value)] = value, self.composite(value, type(value))
        return self._digests[id(value)][1]

    def all(self, *values: object) -> bytes:
        return combine(*map(self.digest, values))

    def composite(self, value: Any, kind: type) -> bytes:
        if kind in (list, tuple):
            return combine(kind.__name__.encode(), *map(self.digest, value))
        if kind in (set, frozenset):
            return combine(b"set", *sorted(map(self.digest, value)))
        if kind in (dict, types.MappingProxyType):
            return combine(b"dict", *(self.all(key, item) for key, item in value.items()))
        if isinstance(value, os.PathLike):
            self.digest(os.fspath(value))
        if isinstance(value, INERT) or value is sys.stdout or value is sys.stderr:
            return combine(b"inert")
        if isinstance(value, types.ModuleType):
            return self.module(value)
        if isinstance(value, type):
            return self.of_class(value)
        if isinstance(value, types.FunctionType):
            return self.generic(value) if {"registry", "dispatch"} <= vars(value).keys() else self.function(value)
        if isinstance(value, functools.singledispatchmethod):
            return self.all(kind, value.dispatcher)
        if isinstance(value, types.MethodType):
            return self.all(value.__func__, value.__self__)
        if isinstance(value, property):
            return self.all(value.fget, value.fset)
        if isinstance(value, functools.cached_property):
            return self.digest(value.func)
        if kind.__name__ == "_lru_cache_wrapper":
            self.memos.append(value)
            return self.all(kind, value.__wrapped__)
        if isinstance(value, staticmethod | classmethod):
            return self.all(kind, value.__wrapped__)
        return self.instance(value, kind)

    def generic(self, function: Any) -> bytes:
        """A `singledispatch` function is its cases. What else it holds is a cache."""
        cases = list(function.registry.items())
        if not is_own_name(function.__module__):
            cases = [case for case in cases if case[0] is object or attached.holds_own_code(case[1])]
        return self.all("singledispatch", cases)

    def instance(self, value: Any, kind: type) -> bytes:
        if (special := self.plans.describe(value) or data.describe(value)) is not None:
            return self.all(self.of_class(kind), *special)
        name = f"{kind.__module__}.{kind.__qualname__}"
        if not is_own_name(kind.__module__) and CONNECTION_CLASS.search(kind.__name__):
            return self.unseen(f"holds a connection (a {name})")
        if kind.__module__.startswith("py4j"):
            return self.unseen("holds an object of Spark's JVM, such as a fitted model")
        # What pickle would save of an object is its state.
        try:
            reducer = copyreg.dispatch_table.get(kind)
            reduced: Any = reducer(value) if reducer else value.__reduce_ex__(4)
        except Exception:
            return self.unseen(f"holds a {name}")
        if isinstance(reduced, str):
            self.use_package(getattr(value, "__module__", None))
            return self.all(kind, getattr(value, "__module__", None), reduced, getattr(value, "__wrapped__", None))
        return self.all(*reduced[:3], *(list(items or ()) for items in reduced[3:5]))

    def use_package(self, module_name: object) -> None:
        package = str(module_name).partition(".")[0]
        if package in DATABASE_MODULES:
            self.unseen(f"is part of {package}, whose reads cannot be watched")
        self.packages.add(package)
        self.modules.add(str(module_name))

    def module(self, module: types.ModuleType) -> bytes:
        if is_own_module(module):
            self.whole(vars(module))
        else:
            self.use_package(module.__name__)
        return combine(b"module", module.__name__.encode())

    def whole(self, scope: dict[str, Any]) -> None:
        for name in list(scope):
            if not name.startswith("__") or name in ("__getattr__", "__all__"):
                self.variable(scope, (name,))

    def of_class(self, kind: type) -> bytes:
        if not is_own_name(kind.__module__):
            self.use_package(kind.__module__)
            return combine(kind.__module__.encode(), kind.__qualname__.encode())
        members = {name: member for name, member in vars(kind).items() if name not in BOOKKEEPING}
        return self.all(kind.__name__, kind.__bases__, type(kind), members)

    def function(self, function: types.FunctionType, is_process: bool = False) -> bytes:
        scope, code = function.__globals__, bytecode.read(function.__code__)
        is_own = scope.get("__name__") == "__main__" or not is_installed_file(scope.get("__file__") or "")
        if not is_own:
            self.use_package(scope.get("__name__"))
            # One that a package made on request, as a decorator does, may hold the user's own.
            if "<locals>" not in getattr(function.__code__, "co_qualname", "<locals>") or (
                not is_own_name(function.__module__) and "<" not in function.__qualname__
            ):
                return combine(function.__module__.encode(), function.__qualname__.encode())
        cells = {}
        for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
            with contextlib.suppress(ValueError):
                cells[name] = cell.cell_contents
        captured = []
        for names in sorted(code.free):
            if is_process:
                self.variable(cells, names)
            elif names[0] in cells:
                captured.append(self.digest(self.follow(cells[names[0]], names)[0]))
        if is_own:
            self.functions.append(function)
            self.strings |= code.strings
            self.names |= code.names
            self.surroundings(scope, code)
        docstring = function.__doc__ if "__doc__" in code.names else None
        own = (
            code.steps,
            function.__defaults__,
            function.__kwdefaults__,
            vars(function) if is_own else None,
            docstring,
        )
        return combine(self.all(*own), *captured)

    def surroundings(self, scope: dict[str, Any], code: bytecode.Code) -> None:
        for names in sorted(code.globals):
            self.variable(scope, names)
        if any(names[0] in ("globals", "eval", "exec") and names[0] not in scope for names in code.globals):
            self.whole(scope)
        imports: Iterable[tuple[str, int, tuple[str, ...]]] = sorted(code.imports)
        if code.names & {"import_module", "__import__"}:
            named = [text for text in sorted(code.strings) if text.replace(".", "").isidentifier() and text[0] != "."]
            imports = [*imports, *((text, 0, ()) for text in named)]
        for name, dots, members in imports:
            with self.tolerating(f"the import of `{name}`"), contextlib.suppress(ImportError, ValueError):
                self.imported(importlib.util.resolve_name("." * dots + name, scope.get("__package__")), members)

    def imported(self, name: str, members: tuple[str, ...]) -> None:
        """The user's own module is imported now, since only so can its values be seen."""
        spec = importlib.util.find_spec(name.partition(".")[0])
        place = spec and (spec.origin or next(iter(spec.submodule_search_locations or ()), None))
        if not place or not os.path.isabs(place) or is_installed_file(place):
            return self.use_package(name)
        module = __import__(name, fromlist=members)
        for member in members:
            self.variable(vars(module), (member,))
        if not members:
            self.digest(module)

    def variable(self, scope: dict[str, Any], names: tuple[str, ...]) -> None:
        """Makes a part of its own of a global or a captured variable, so that a reason can name it."""
        if names[0] not in scope:
            return
        first = scope[names[0]]
        value, names = self.follow(first, names)
        is_global = "__name__" in scope and len(names) <= (2 if isinstance(first, types.ModuleType) else 1)
        if (id(scope), names) in self._variables:
            return
        self._variables.add((id(scope), names))
        is_elsewhere = scope is not self._home and "__name__" in scope
        label = ".".join([scope["__name__"], *names] if is_elsewhere else names)
        kind = (
            "class" if isinstance(value, type) else "function" if isinstance(value, types.FunctionType) else "variable"
        )
        with self.tolerating(f"the variable `{label}`"):
            self.add("code", f"{kind} {label}", self.digest(value), value)
        if is_global:
            self.held[id(original_of(value))] -= 1

    def follow(self, value: Any, names: tuple[str, ...]) -> tuple[Any, tuple[str, ...]]:
        """Goes down `config.limit` as far as it is plain attributes, since the rest of `config` is not used."""
        for depth, name in enumerate(names[1:], 1):
            if isinstance(value, types.ModuleType):
                is_plain = is_own_module(value) or (value is sys and name == "argv")
            else:
                is_simple = type(value).__module__ in ("argparse", "types") or is_own_name(type(value).__module__)
                is_plain = (
                    is_simple
                    and not isinstance(value, type)
                    and not hasattr(getattr(type(value), name, None), "__get__")
                )
            if not is_plain or name not in getattr(value, "__dict__", ()):
                return value, names[:depth]
            value = vars(value)[name]
        return value, names


def combine(*pieces: bytes | bytearray) -> bytes:
    hasher = hashlib.sha256()
    for piece in pieces:
        hasher.update(len(piece).to_bytes(8, "little"))
        hasher.update(piece)
    return hasher.digest()
