"""What ckb has come across in a step, besides the digests that make its key."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from types import FunctionType
from typing import Any, NamedTuple

from .cache import Cache


class Doubt(NamedTuple):
    """A reason not to trust a result on another run. Such a step is run, and never refused."""

    # Such as "it starts `cat`".
    cause: str
    # Whether it is something that ckb cannot see, for which `depends` or `version` can stand.
    is_unseen: bool


class Udf(NamedTuple):
    """Code that Spark already holds for its Python workers."""

    code: Any
    # The mark of the workers that it was made for. See `spark.workers`.
    workers: str | None


@dataclass
class Findings:
    cache: Cache
    doubts: list[Doubt] = field(default_factory=list)
    # Strings may name files, tables, variables or registered functions.
    strings: set[str] = field(default_factory=set)
    # The globals and attributes that the user's code names, and the attributes alone.
    names: set[str] = field(default_factory=set)
    attributes: set[str] = field(default_factory=set)
    # The user's functions that the step reaches, and the names of their modules.
    functions: list[FunctionType] = field(default_factory=list)
    own_modules: set[str] = field(default_factory=set)
    packages: set[str] = field(default_factory=set)
    # The libraries' functions that are kept in a value, such as a dict or a partial, and so are called by no name.
    held: list[Any] = field(default_factory=list)
    paths: list[str] = field(default_factory=list)
    memos: list[Any] = field(default_factory=list)
    # The `__dict__` and name of each cached property that has no value yet.
    lazy_attributes: list[tuple[dict[str, Any], str]] = field(default_factory=list)
    # The random generators that it holds, each with the variable that it was found in.
    generators: list[tuple[str, Any]] = field(default_factory=list)
    udfs: list[Udf] = field(default_factory=list)
    reads_clock: bool = False
    has_accumulator: bool = False
    session: Any = None
    # Each path whose content is in the key, with its state at the time.
    scanned: dict[str, Any] = field(default_factory=dict)
    # The variable that is being looked at, if one is.
    variable: str | None = None

    @property
    def subject(self) -> str:
        return f"the variable `{self.variable}`" if self.variable else "it"

    def unseen(self, why: str) -> None:
        """`why` goes on from the subject, as in "holds a connection"."""
        self.doubts.append(Doubt(f"{self.subject} {why}", is_unseen=True))

    def unsafe(self, cause: str) -> None:
        """For what ckb can see, and knows that a hit would get wrong."""
        self.doubts.append(Doubt(cause, is_unseen=False))

    @contextlib.contextmanager
    def looking_at(self, variable: str | None) -> Iterator[None]:
        """Users' objects and Spark may raise anything, and no failure to look is a reason to stop a script."""
        outer, self.variable = self.variable, variable
        try:
            yield
        except RecursionError:
            self.unseen("holds objects that nest too deeply")
        except Exception as error:
            self.unsafe(f"{self.subject} could not be examined ({type(error).__name__}: {first_line(error)})")
        finally:
            self.variable = outer


def first_line(error: BaseException) -> str:
    return str(getattr(error, "java_exception", error)).strip().partition("\n")[0][:200]
