"""The cache, by way of a ckb process that lives as long as this one. Its locks end with it."""

import contextlib
import json
import os
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from typing import Any, ClassVar

from .._command import binary
from .._errors import Error

# A topic, a name, and {"text": ...} or {"digest": ...}.
Part = tuple[str, str, dict[str, str]]


class Cache:
    _open: ClassVar[dict[tuple[int, str, str | None], "Cache"]] = {}
    _opening = threading.Lock()

    @classmethod
    def current(cls) -> "Cache":
        place = (os.getpid(), os.getcwd(), os.environ.get("CKB_CACHE_DIR"))
        with cls._opening:
            if place not in cls._open or cls._open[place].process.poll() is not None:
                cls._open[place] = cls()
            return cls._open[place]

    def __init__(self) -> None:
        # In a session of its own, since a notebook goes on after an interrupt.
        pipe = subprocess.PIPE
        self.process = subprocess.Popen(
            [binary(), "checkpoints"], stdin=pipe, stdout=pipe, stderr=pipe, start_new_session=True
        )
        self.turn = threading.Lock()
        places = self.ask("places")
        self.root: str = places["root"]
        self.folder: str = places["cache"]

    def ask(self, question: str, **details: Any) -> Any:
        assert self.process.stdin and self.process.stdout and self.process.stderr
        text = json.dumps({"ask": question, **details}, ensure_ascii=False, separators=(",", ":"))
        line = text.encode(errors="replace") + b"\n"
        with self.turn:
            try:
                with contextlib.suppress(BrokenPipeError):
                    self.process.stdin.write(line)
                    self.process.stdin.flush()
                reply = self.process.stdout.readline()
            except BaseException:
                # The next question would get this one's answer.
                self.process.kill()
                self.process.wait()
                raise
        if not reply:
            raise Error(self.process.stderr.read().decode(errors="replace").strip() or "the ckb process has ended")
        answer = json.loads(reply)
        if "warning" in answer:
            print(f"ckb: {answer['warning']}", file=sys.stderr)
        if "error" in answer:
            raise Error(answer["error"])
        return answer["ok"]

    def lists_of_reads(self, parts: list[Part]) -> Iterator[list[str]]:
        """What earlier runs with these parts read. The shared cache is asked only if those here run out."""
        yield from self.ask("reads", parts=parts)
        yield from self.ask("shared_reads", parts=parts)

    def relative(self, path: str) -> str:
        real = os.path.join(os.path.realpath(os.path.dirname(path)), os.path.basename(path))
        return real.removeprefix(self.root + os.sep)

    @contextlib.contextmanager
    def scratch(self) -> Iterator[str]:
        """A path in the cache's file system, which Spark's executors can write to as well."""
        with self.holding(self.ask("scratch")) as path:
            yield path

    @contextlib.contextmanager
    def holding(self, path: str) -> Iterator[str]:
        try:
            yield path
        finally:
            if self.process.poll() is None:
                self.ask("release", folder=path)

    @contextlib.contextmanager
    def lock(self, name: str, parts: list[Part]) -> Iterator[str]:
        """Gives the path at which to write the result, once no other process is computing it."""
        has_said = False
        while (folder := self.ask("lock", parts=parts)) is None:
            if not has_said:
                print(f"ckb: {name}: waiting for another process that is running it", file=sys.stderr)
            has_said = True
            time.sleep(0.05)
        with self.holding(folder):
            yield folder
