"""What `ignore=[...]` keeps out of a key."""

import fnmatch
import os
from collections.abc import Iterable
from typing import Any


class Ignored:
    """A string may be the name of a variable, of a variable of the environment, or a path or glob."""

    def __init__(self, items: Iterable[Any] = ()) -> None:
        self._items = list(items)
        self._texts = [os.fspath(item) for item in self._items if isinstance(item, str | os.PathLike)]
        self._labels = [text.replace('"', "'") for text in self._texts]
        self._objects = {id(item) for item in self._items if not isinstance(item, str | os.PathLike)}

    def covers_object(self, value: Any) -> bool:
        return id(value) in self._objects

    def covers_variable(self, label: str) -> bool:
        """`CFG` covers `CFG['verbose']`, and `VERBOSE` covers `helpers.VERBOSE`."""
        return any(f".{name}{end}" in f".{label}." for name in self._labels for end in ".[(")

    def covers_path(self, path: str) -> bool:
        full = os.path.abspath(path)
        patterns = [os.path.abspath(os.path.expanduser(text)) for text in self._texts]
        return any(fnmatch.fnmatchcase(full, one) or full.startswith(one + os.sep) for one in patterns)

    def covers_environment(self, name: str) -> bool:
        return name in self._texts
