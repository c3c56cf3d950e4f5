"""Keeps the packages that the warm parent has imported out of `sys.modules` until a stage imports them.

Importing one then touches no file, so a watch would not see it. The shelf knows which were taken, and each stage
depends on just those, whatever other stages have had imported.
"""

import contextlib
import importlib.machinery
import os
import sys
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from types import ModuleType


@dataclass
class Package:
    # One of its files, by which a watch knows it.
    file: str
    # The packages that it may have imported.
    needs: set[str] = field(default_factory=set)
    # The project paths that it looked at as it was imported.
    probes: set[str] = field(default_factory=set)


def top(module: str) -> str:
    return module.partition(".")[0]


class Shelf:
    """It is also the finder and the loader of what it holds."""

    def __init__(self) -> None:
        self.packages: dict[str, Package] = {}
        self.away: dict[str, dict[str, ModuleType]] = {}
        # What the interpreter loads as it starts stays where it is.
        self.at_start = set(map(top, sys.modules))

    def closure(self, names: Iterable[str]) -> set[str]:
        found: set[str] = set()
        waiting = list(names)
        while waiting:
            if (name := waiting.pop()) in self.packages and name not in found:
                found.add(name)
                waiting += self.packages[name].needs
        return found

    def put_away(self, keep: Iterable[str] = ()) -> None:
        hidden = self.packages.keys() - self.closure(keep)
        for name in [name for name in sys.modules if top(name) in hidden] if hidden else []:
            self.away.setdefault(top(name), {})[name] = sys.modules.pop(name)
        if self.away and self not in sys.meta_path:
            sys.meta_path.insert(0, self)

    def take(self, names: Iterable[str]) -> None:
        for name in self.closure(names):
            sys.modules.update(self.away.pop(name, {}))

    def forget(self, names: Iterable[str]) -> None:
        for name in names:
            self.packages.pop(name, None)

    @contextlib.contextmanager
    def learning(self, module: str, probes: set[str]) -> Iterator[None]:
        """Around the parent's import of a module. `probes` is complete by the end."""
        self.put_away(keep=[top(module)])
        known = set(sys.modules).union(*self.away.values())
        try:
            yield
            self.learn(top(module), known, probes)
        finally:
            self.take(list(self.away))

    def learn(self, imported: str, known: set[str], probes: set[str]) -> None:
        # A module moves to the end of `sys.modules` when it is complete, so all that it imports stands before it.
        modules = list(sys.modules.items())
        for name, module in modules:
            file = None if name in known else getattr(module, "__dict__", {}).get("__file__")
            if isinstance(file, str) and "-packages" + os.sep in file and top(name) not in self.at_start:
                self.packages.setdefault(top(name), Package(file))
        complete = {name for name, _ in modules if name in known and name in self.packages and name != imported}
        for name, _ in modules:
            if top(name) in self.packages and name not in known:
                self.packages[top(name)].needs |= complete
                self.packages[top(name)].probes |= probes
                if name in self.packages:
                    complete.add(name)
        if imported in self.packages:
            self.packages[imported].needs |= self.packages.keys() & {top(name) for name, _ in modules}

    def find_spec(
        self, name: str, path: Sequence[str] | None = None, target: ModuleType | None = None
    ) -> importlib.machinery.ModuleSpec | None:
        if name not in self.away.get(name, {}):
            self.take([name] if name in self.away else [])
            return None
        spec = importlib.machinery.PathFinder.find_spec(name)
        # The project may have a module of that name.
        if spec is None or spec.origin != getattr(self.away[name][name].__spec__, "origin", None):
            del self.away[name], self.packages[name]
            return None
        spec.loader = Taker(self, spec.loader)  # type: ignore[assignment]
        return spec

    def touch_taken(self, folder: str) -> None:
        """Shows a watch what importing the packages in use would have touched, from the stage's folder."""
        taken = [package for name, package in self.packages.items() if name not in self.away]
        for probe in set().union(*(package.probes for package in taken)):
            os.access(os.path.join(folder, probe), os.F_OK)
        for package in taken:
            with contextlib.suppress(OSError):
                os.close(os.open(package.file, os.O_RDONLY))


class Taker:
    """The import system uses whatever is in `sys.modules` once a loader is done."""

    def __init__(self, shelf: Shelf, loader: object) -> None:
        self.shelf = shelf
        self.loader = loader

    def __getattr__(self, name: str) -> object:
        return getattr(self.loader, name)

    def create_module(self, spec: importlib.machinery.ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        self.shelf.take([module.__name__])
