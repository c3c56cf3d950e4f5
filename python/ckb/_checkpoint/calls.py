"""The calls that a function's code makes, for where they cannot be watched as they happen."""

import builtins
import dis
import functools
import itertools
import os
import re
from dataclasses import dataclass
from types import CodeType, FunctionType, ModuleType
from typing import Any

ATTRIBUTES = ("LOAD_ATTR", "LOAD_METHOD")
VARIABLES = ("LOAD_GLOBAL", "LOAD_NAME", "LOAD_DEREF")
# The names by which libraries offer to read a path.
READER = re.compile(
    r"(?i)(read|load|open|scan|import)(_\w+)?|\w+_(open|load|file|files|path)|(load|read)(txt|mat|img|file|link)"
    r"|(im|mm|url)(read|open)|from_?(file|pretrained)|genfromtxt|memmap|memory_map|\w*file|\w*dataset|parse"
)
CLOCK_METHODS = {"today", "now", "utcnow"}
CLOCK_FUNCTIONS = {"time", "time_ns", "localtime", "gmtime", "ctime", "asctime", "strftime"}
DATE_PARSERS = {"Timestamp", "to_datetime", "datetime64", "date_range", "Period"}


@dataclass(frozen=True)
class Use:
    """A dotted name such as `np.load`, or only the attributes of `f(x).load`."""

    names: tuple[str, ...]
    starts_at_variable: bool
    # None if it is not called there.
    arguments: tuple[dis.Instruction, ...] | None
    # As in `os.environ["HOME"]`.
    has_constant_index: bool = False

    @property
    def constants(self) -> list[Any]:
        return [one.argval for one in self.arguments or () if one.opname == "LOAD_CONST"]

    @property
    def last_constants(self) -> list[Any]:
        """Those that are arguments by themselves, and no part of an earlier one."""
        steps = [one for one in reversed(self.arguments or ()) if one.opname != "KW_NAMES"]
        return [one.argval for one in itertools.takewhile(lambda one: one.opname == "LOAD_CONST", steps)]


@functools.lru_cache(maxsize=4096)
def uses(code: CodeType) -> list[Use]:
    found = [use for inner in code.co_consts if isinstance(inner, CodeType) for use in uses(inner)]
    steps = [one for one in dis.get_instructions(code) if one.opname not in ("EXTENDED_ARG", "NOP")]
    for index, one in enumerate(steps):
        is_variable = one.opname in VARIABLES
        if is_variable or (one.opname in ATTRIBUTES and steps[index - 1].opname not in (*VARIABLES, *ATTRIBUTES)):
            names = dotted(steps[index:])
            later = steps[index + len(names) :]
            is_indexed = [step.opname[:7] for step in later[:2]] == ["LOAD_CO", "BINARY_"]
            found.append(Use(names, is_variable, arguments(later), is_indexed))
        elif one.opname == "IMPORT_FROM":
            found.append(Use((one.argval,), False, ()))
    return found


def dotted(steps: list[dis.Instruction] | tuple[dis.Instruction, ...]) -> tuple[str, ...]:
    attributes = itertools.takewhile(lambda one: one.opname in ATTRIBUTES, itertools.islice(steps, 1, None))
    return steps[0].argval, *(one.argval for one in attributes)


def arguments(steps: list[dis.Instruction]) -> tuple[dis.Instruction, ...] | None:
    """The steps up to the call of what lies on top of the stack before them."""
    depth = 0
    steps = steps[1:] if steps and steps[0].opname == "PUSH_NULL" else steps
    for index, one in enumerate(steps):
        depth += dis.stack_effect(one.opcode, one.arg, jump=False)
        if one.opname.startswith(("CALL", "PRECALL")) and depth <= 0:
            return tuple(steps[:index])
        if depth < 0 or (depth == 0 and one.opname != "KW_NAMES"):
            break
    return None


def values_along(names: tuple[str, ...], function: FunctionType) -> list[Any]:
    """What `a`, `a.b` and so on are, as far as that shows without running code."""
    cells = dict(zip(function.__code__.co_freevars, function.__closure__ or (), strict=True))
    found = []
    try:
        scope = function.__globals__ if names[0] in function.__globals__ else vars(builtins)
        found.append(cells[names[0]].cell_contents if names[0] in cells else scope[names[0]])
        for name in names[1:]:
            found.append(vars(found[-1])[name])
    except (KeyError, TypeError, ValueError):
        pass
    return found


def has_plain_path(use: Use, function: FunctionType) -> bool:
    """Whether its file is one that the code names whole, and which is therefore in the key."""
    steps = use.arguments or ()
    values, length = [], 1
    if not steps or steps[0].opname in ("KW_NAMES", "BUILD_TUPLE"):
        values = values_along(use.names[:-1], function) if use.starts_at_variable and use.names[1:] else []
    elif steps[0].opname == "LOAD_CONST":
        values = [steps[0].argval]
    elif steps[0].opname in VARIABLES:
        length = len(names := dotted(steps))
        values = values_along(names, function)[length - 1 :]
    is_whole = all(one.opname in ("LOAD_CONST", "KW_NAMES") for one in steps[length:])
    return is_whole and any(isinstance(path, str | os.PathLike) and os.path.isfile(path) for path in values[-1:])


def reads_clock(function: FunctionType) -> bool:
    for use in uses(function.__code__):
        last = use.names[-1]
        values = values_along(use.names, function) if use.starts_at_variable else []
        is_of_time = any(
            value.__name__ == "time" if isinstance(value, ModuleType) else owner_name(value) == "time"
            for value in values
        )
        is_method = len(use.names) > 1 or not use.starts_at_variable
        if (
            (last in CLOCK_METHODS and is_method and use.arguments is not None)
            or (last in CLOCK_FUNCTIONS and (is_of_time or "time" in function.__code__.co_varnames))
            or (last in DATE_PARSERS and any(text in ("today", "now") for text in use.constants))
        ):
            return True
    return False


def owner_name(value: Any) -> str:
    """The module that a function comes from."""
    return str(getattr(value, "__module__", "")) if callable(value) else ""
