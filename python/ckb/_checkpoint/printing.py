"""What a step prints, which a hit prints again."""

import contextlib
import sys
import threading
from collections.abc import Iterable, Iterator
from typing import Any


class Tee:
    """Stands for `sys.stdout`, and keeps what the step's own threads write."""

    def __init__(self, stream: Any) -> None:
        self._stream = stream
        self.threads = {threading.current_thread()}
        self.pieces: list[str] = []

    def write(self, text: str) -> Any:
        written = self._stream.write(text)
        if threading.current_thread() in self.threads:
            self.pieces.append(text)
        return written

    def writelines(self, lines: Iterable[str]) -> None:
        for line in lines:
            self.write(line)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


@contextlib.contextmanager
def captured() -> Iterator[Tee]:
    tee = Tee(sys.stdout)
    if sys.stdout is not None:
        sys.stdout = tee
    try:
        yield tee
    finally:
        tee.threads.clear()
        # Steps in several threads end in any order, so each takes away those that have ended.
        while isinstance(sys.stdout, Tee) and not sys.stdout.threads:
            sys.stdout = sys.stdout._stream
