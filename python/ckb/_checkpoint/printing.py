"""What a step prints, which a hit prints again."""

import contextlib
import sys
import threading
from collections.abc import Iterable, Iterator
from typing import Any


class Tee:
    """Stands for the `write` of a stream, and keeps what the step's own threads write."""

    def __init__(self, write: Any) -> None:
        self.write = write
        self.threads = {threading.current_thread()}
        self.pieces: list[str] = []

    def __call__(self, text: str) -> Any:
        written = self.write(text)
        if threading.current_thread() in self.threads:
            self.pieces.append(text)
        return written


class OpenStream:
    """Stands for a stream that takes no new attribute."""

    def __init__(self, stream: Any) -> None:
        self._stream = stream

    def writelines(self, lines: Iterable[str]) -> None:
        for line in lines:
            self.write(line)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


@contextlib.contextmanager
def captured() -> Iterator[Tee]:
    """The stream itself is changed, and not `sys.stdout`, because a logging handler holds the stream from before."""
    stream = sys.stdout
    if stream is None:
        yield Tee(None)
        return
    if not hasattr(stream, "__dict__"):
        stream = sys.stdout = OpenStream(stream)
    tee = vars(stream)["write"] = Tee(stream.write)
    try:
        yield tee
    finally:
        tee.threads.clear()
        # Steps in several threads end in any order, so each takes away those that have ended.
        while isinstance(top := vars(stream).get("write"), Tee) and not top.threads:
            del vars(stream)["write"]
            if top.write != stream.write:
                vars(stream)["write"] = top.write
