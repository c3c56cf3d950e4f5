"""What a function's code is and names, from its bytecode.

The source file may have been edited since it was imported, and a notebook has none; the bytecode
is what will run. Line numbers, comments and layout are not in it.
"""

import bisect
import dis
import functools
import re
from dataclasses import dataclass, field
from types import CodeType
from typing import Any

PADDING = ("NOP", "EXTENDED_ARG", "RESUME", "CACHE", "PRECALL", "PUSH_NULL", "NOT_TAKEN")
LOADS = (
    "LOAD_GLOBAL",
    "LOAD_NAME",
    "LOAD_DEREF",
    "LOAD_CLASSDEREF",
    "LOAD_FROM_DICT_OR_GLOBALS",
    "LOAD_FROM_DICT_OR_DEREF",
)
JUMPS = {*dis.hasjrel, *dis.hasjabs}


@dataclass
class Code:
    steps: list[object] = field(default_factory=list)
    # Dotted names that start outside the function: at a global, or at a variable that it closes over.
    globals: set[tuple[str, ...]] = field(default_factory=set)
    free: set[tuple[str, ...]] = field(default_factory=set)
    # The module, the number of dots before it, and the names taken from it.
    imports: set[tuple[str, int, tuple[str, ...]]] = field(default_factory=set)
    names: set[str] = field(default_factory=set)
    strings: set[str] = field(default_factory=set)


@functools.lru_cache(maxsize=4096)
def read(code: CodeType) -> Code:
    found = Code(names={*code.co_names})
    instructions = [one for one in dis.get_instructions(code) if one.opname not in PADDING]
    offsets = [one.offset for one in instructions]
    position = functools.partial(bisect.bisect_left, offsets)
    arguments = code.co_argcount, code.co_posonlyargcount, code.co_kwonlyargcount, code.co_flags & 0x2AC
    found.steps.append((arguments, code.co_varnames))
    for index, one in enumerate(instructions):
        # Whether a call's receiver was imported, and where, changes these but not what they do.
        operation = "LOAD_ATTR" if one.opname == "LOAD_METHOD" else one.opname
        operand: Any = position(one.argval) if one.opcode in JUMPS else one.argval
        if isinstance(operand, CodeType):
            operand = include(found, read(operand), code)
        elif one.opcode in dis.hasconst:
            found.strings.update(strings_in(operand))
        elif operation in LOADS:
            attributes = []
            for later in instructions[index + 1 : index + 17]:
                if later.opname not in ("LOAD_ATTR", "LOAD_METHOD"):
                    break
                attributes.append(later.argval)
            is_free = "DEREF" in operation
            if not is_free or operand in code.co_freevars:
                (found.free if is_free else found.globals).add((operand, *attributes))
        elif operation == "IMPORT_NAME":
            found.imports.add((operand, instructions[index - 2].argval, instructions[index - 1].argval or ()))
        elif one.opcode not in JUMPS and not isinstance(operand, str | int | tuple):
            operand = one.arg
        found.steps.append((operation, operand))
    for entry in getattr(dis.Bytecode(code), "exception_entries", ()):
        found.steps.append((position(entry.start), position(entry.end), position(entry.target), entry.depth))
    # pandas looks up `@name` in a query among its caller's variables.
    found.globals.update((name,) for text in found.strings for name in re.findall(r"@(\w+)", text))
    return found


def include(outer: Code, inner: Code, code: CodeType) -> list[object]:
    outer.globals |= inner.globals
    outer.free |= {names for names in inner.free if names[0] in code.co_freevars}
    outer.imports |= inner.imports
    outer.names |= inner.names
    outer.strings |= inner.strings
    return inner.steps


def strings_in(constant: object) -> list[str]:
    if isinstance(constant, tuple | frozenset):
        return [text for item in constant for text in strings_in(item)]
    return [constant] if isinstance(constant, str) else []
