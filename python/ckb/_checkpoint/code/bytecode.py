"""What a function's code is and names, from its bytecode.

The source file may have been edited since it was imported, and a notebook has none; the bytecode
is what will run. Line numbers, comments and layout are not in it.
"""

import bisect
import dis
import functools
import inspect
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from types import CodeType
from typing import Any, NamedTuple

PADDING = ("NOP", "EXTENDED_ARG", "RESUME", "CACHE", "PRECALL", "PUSH_NULL", "NOT_TAKEN")
# The compiler picks among these by layout, or by whether a call's receiver was imported. Each pair does the same.
SYNONYMS = {"LOAD_METHOD": "LOAD_ATTR", "LOAD_FAST_BORROW": "LOAD_FAST", "LOAD_FAST_CHECK": "LOAD_FAST"}
GLOBAL_ACCESS = ("LOAD_GLOBAL", "LOAD_NAME", "LOAD_FROM_DICT_OR_GLOBALS", "STORE_GLOBAL", "DELETE_GLOBAL")
# A class body stores these by itself. One is a line number, and the other is in no fixed order.
CLASS_BOOKKEEPING = ("__firstlineno__", "__static_attributes__")
JUMPS = {*dis.hasjrel, *dis.hasjabs}
NAMING = {*dis.hasname, *dis.haslocal, *dis.hasfree}
KIND_FLAGS = (
    inspect.CO_VARARGS | inspect.CO_VARKEYWORDS | inspect.CO_GENERATOR | inspect.CO_COROUTINE
) | inspect.CO_ASYNC_GENERATOR


class Instruction(NamedTuple):
    offset: int
    opcode: int
    operation: str
    operand: Any


@dataclass
class Code:
    """A function, with those that it defines."""

    steps: list[object] = field(default_factory=list)
    # Dotted names that start outside the function: at a global, or at a variable that it closes over.
    globals: set[tuple[str, ...]] = field(default_factory=set)
    free: set[tuple[str, ...]] = field(default_factory=set)
    # The module, the number of dots before it, and the names taken from it.
    imports: set[tuple[str, int, tuple[str, ...]]] = field(default_factory=set)
    names: set[str] = field(default_factory=set)
    attributes: set[str] = field(default_factory=set)
    strings: set[str] = field(default_factory=set)


@functools.lru_cache(maxsize=4096)
def read(code: CodeType) -> Code:
    found = Code(names={*code.co_names})
    instructions = list(instructions_of(code))
    position = functools.partial(bisect.bisect_left, [one.offset for one in instructions])
    arguments = code.co_argcount, code.co_posonlyargcount, code.co_kwonlyargcount, code.co_flags & KIND_FLAGS
    found.steps.append((arguments, code.co_varnames))
    for index, (_, opcode, operation, operand) in enumerate(instructions):
        if opcode in JUMPS:
            operand = position(operand)
        elif isinstance(operand, CodeType):
            operand = operand.co_name, include(found, read(operand), code)
        elif opcode in dis.hasconst:
            found.strings.update(strings_in(operand))
        elif operation in GLOBAL_ACCESS:
            found.globals.add(dotted_name(instructions, index))
        elif "DEREF" in operation and operand in code.co_freevars:
            found.free.add(dotted_name(instructions, index))
        elif operation == "LOAD_ATTR":
            found.attributes.add(operand)
        elif operation == "IMPORT_NAME":
            dots, members = instructions[index - 2].operand, instructions[index - 1].operand
            found.imports.add((operand, dots, members if isinstance(members, tuple) else ()))
        elif operation == "STORE_NAME" and operand in CLASS_BOOKKEEPING:
            found.steps.pop()
        found.steps.append((operation, operand))
    for entry in getattr(dis.Bytecode(code), "exception_entries", ()):
        found.steps.append((position(entry.start), position(entry.end), position(entry.target), entry.depth))
    return found


def instructions_of(code: CodeType) -> Iterator[Instruction]:
    """An operand that is an index into one of the code's tables is given as what stands there."""
    for one in dis.get_instructions(code):
        if one.opname in PADDING:
            continue
        if one.opcode in dis.hasconst:
            # `dis` leaves some unresolved, such as the names of keyword arguments on Python 3.11.
            steps = [(one.opname, code.co_consts[one.arg or 0])]
        elif one.opcode in NAMING and isinstance(one.argval, tuple):
            # Python 3.13 joins two of these into one if they are on the same line.
            steps = list(zip(re.split("_(?=LOAD|STORE)", one.opname), one.argval, strict=True))
        else:
            steps = [(one.opname, one.argval if one.opcode in NAMING or one.opcode in JUMPS else one.arg)]
        for operation, operand in steps:
            yield Instruction(one.offset, one.opcode, SYNONYMS.get(operation, operation), operand)


def dotted_name(instructions: list[Instruction], start: int) -> tuple[str, ...]:
    end = start + 1
    while instructions[start].operation.startswith("LOAD") and instructions[end].operation == "LOAD_ATTR":
        end += 1
    return tuple(one.operand for one in instructions[start:end])


def include(outer: Code, inner: Code, code: CodeType) -> list[object]:
    outer.globals |= inner.globals
    outer.free |= {names for names in inner.free if names[0] in code.co_freevars}
    outer.imports |= inner.imports
    outer.names |= inner.names
    outer.attributes |= inner.attributes
    outer.strings |= inner.strings
    return inner.steps


def strings_in(constant: object) -> list[str]:
    if isinstance(constant, tuple | frozenset):
        return [text for item in constant for text in strings_in(item)]
    return [constant] if isinstance(constant, str) else []
