"""The result of a stage that has several outs."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any


class Outs(Mapping[str, Any]):
    """Each member by its name, as an item or an attribute, loaded when it is first used. It is also their folder."""

    def __init__(self, names: list[str], load: Callable[[str], Any], folder: str) -> None:
        self._names, self._load, self._folder = names, load, folder
        self._loaded: dict[str, Any] = {}

    def __getitem__(self, name: str) -> Any:
        if name not in self._names:
            raise KeyError(f"{name!r}; the outs are {', '.join(self._names)}")
        if name not in self._loaded:
            self._loaded[name] = self._load(name)
        return self._loaded[name]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name not in self._names:
            raise AttributeError(f"there is no out {name!r}")
        return self[name]

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    def __fspath__(self) -> str:
        return self._folder

    def __repr__(self) -> str:
        return f"Outs({', '.join(self._names)})"
