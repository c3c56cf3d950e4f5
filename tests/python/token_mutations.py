"""Changes one token of a function at a time. Its key must change unless its syntax tree is the same.

Every token of `SAMPLE` is tried. So are tokens, picked with a fixed seed, of functions of the standard library. Those
hold code that Python compiles away, so there the key may also stay if Python makes the very same function of both.
"""

import ast
import dis
import importlib
import io
import keyword
import linecache
import random
import sys
import textwrap
import tokenize
import types
import warnings

from ckb._checkpoint.findings import Findings
from ckb._checkpoint.ignored import Ignored
from ckb._checkpoint.key.fingerprint import Fingerprint

SAMPLE = """
def step(frame, /, limit: int = 3, *rest, scale=1.5, **options) -> list:
    global seen
    import os.path as paths
    from json import dumps as text, loads
    clipped = frame.clip(lower=0, axis=None).sort_values(by=["a", "b"], ascending=False)
    totals = {name: value for name, value in options.items() if name not in ("x", b"y")}
    first, *others = [item[-limit:5:2] for item in rest if item is not None]
    seen = lambda row, shift=1j: row.price * scale + shift if row else ~limit
    try:
        with open(f"{paths.sep}{first!r:>{limit}}.csv") as file:
            while (line := file.readline()) and limit <= len(line) < 80:
                limit //= 2
                if line in {"p", "q"}:
                    loads(line)
                elif not line:
                    continue
                if totals:
                    break
                del totals[line]
    except (OSError, KeyError) as error:
        raise ValueError(text(others)) from error
    finally:
        loads(*others, **totals)
    match clipped:
        case {"kind": "a", **more} | [_, more]:
            assert more, "empty"
        case frame.Row(size=2):
            yield from others
    class Rule(dict, metaclass=type):
        factor: float = 2
        @staticmethod
        async def apply(self, *, by=True):
            nonlocal scale
            async for scale in self.rows:
                await by(scale @ scale)
    return [Rule, clipped ** limit]
"""
if sys.version_info >= (3, 12):
    SAMPLE = SAMPLE.replace("    class Rule(", "    type Amount = list[float]\n    class Rule[T: Amount](")
LIBRARY = (
    "argparse",
    "asyncio.tasks",
    "calendar",
    "csv",
    "dataclasses",
    "difflib",
    "fractions",
    "shutil",
    "statistics",
)
OPERATORS = "+ - * / // % ** @ & | ^ << >> < > <= >= == != ~ , : . = += -= //= ( [ { ) ] }"
KEYWORDS = "and or in is not True False None break continue pass return yield await raise del assert if while"


def replacements(token, names):
    text = token.string
    if token.type == tokenize.NUMBER:
        return [f"1{text}", f"{text}.0", f"{text}j", f"({text})", "True", f"'{text}'"]
    if token.type == tokenize.STRING:
        return [f"{text[:-1]}z{text[-1]}", f"b{text}", text.replace('"', "'"), text.replace("!r", "!s"), text.upper()]
    if token.type == tokenize.NAME:
        return ["", *KEYWORDS.split()] if keyword.iskeyword(text) else [f"{text}_", *names, "None"]
    if tokenize.tok_name[token.type] == "FSTRING_MIDDLE":
        return [f"{text}z"]
    return ["", *OPERATORS.split()] if token.type == tokenize.OP else []


def mutations(source):
    tokens = list(tokenize.generate_tokens(io.StringIO(source).readline))
    names = sorted({one.string for one in tokens if one.type == tokenize.NAME and not keyword.iskeyword(one.string)})
    # The first two are `def` and the function's name, which only labels a checkpoint.
    for position, token in enumerate(tokens[2:]):
        if token.start[0] == token.end[0]:
            yield from ((token, text) for text in replacements(token, (names * 2)[position % len(names) :][:3]))


def mutated(source, token, text):
    lines = source.splitlines(keepends=True)
    line = lines[token.start[0] - 1]
    lines[token.start[0] - 1] = line[: token.start[1]] + text + line[token.end[1] :]
    return "".join(lines)


def function_of(source, scope):
    """None if the text does not define one."""
    path = f"<mutant {hash(source)}>"
    linecache.cache[path] = len(source), None, source.splitlines(keepends=True), path
    made = {}
    try:
        exec(compile(source, path, "exec"), {**scope, "__name__": "__main__"}, made)
    except Exception:
        return None
    return next(iter(made.values()))


def key_of(function):
    findings = Findings(cache=None)
    fingerprint = Fingerprint(findings, Ignored())
    fingerprint.add_process(function)
    assert not findings.doubts, findings.doubts
    return fingerprint.parts()


def compiled(code):
    loaded = [code.co_consts[one.arg] for one in dis.get_instructions(code) if one.opcode in dis.hasconst]
    constants = [compiled(one) if isinstance(one, types.CodeType) else repr(one) for one in loaded]
    return code.co_code, constants, code.co_names, code.co_varnames, code.co_freevars, code.co_flags


def is_same_function(one, other):
    return repr([compiled(one.__code__), one.__defaults__, one.__kwdefaults__]) == repr(
        [compiled(other.__code__), other.__defaults__, other.__kwdefaults__]
    )


def check(source, changes, may_compile_away):
    """Returns how many changed the tree."""
    original, count = function_of(source, {}), 0
    if original is None:
        return 0
    key, tree = key_of(original), ast.dump(ast.parse(source))
    for token, text in changes:
        mutant = mutated(source, token, text)
        if (function := function_of(mutant, {})) is None:
            continue
        where = f"{token.string!r} -> {text!r} at column {token.start[1]} of: {token.line.strip()}"
        if ast.dump(ast.parse(mutant)) == tree:
            assert key_of(function) == key, f"a needless change of key: {where}"
        elif not (may_compile_away and is_same_function(original, function)):
            assert key_of(function) != key, f"the same key: {where}"
            count += 1
    return count


def library_functions():
    for name in LIBRARY:
        with open(importlib.import_module(name).__file__) as file:
            definitions = [node for node in ast.walk(ast.parse(file.read())) if isinstance(node, ast.FunctionDef)]
        for node in definitions:
            for inner in ast.walk(node):
                if isinstance(inner, ast.FunctionDef | ast.ClassDef) and ast.get_docstring(inner) is not None:
                    inner.body = inner.body[1:] or [ast.Pass()]
            node.decorator_list = []
            yield ast.unparse(node) + "\n"


def main():
    warnings.simplefilter("ignore")
    sample, chance = textwrap.dedent(SAMPLE).lstrip(), random.Random(0)
    counts = [check(sample, mutations(sample), may_compile_away=False), 0]
    for source in chance.sample(list(library_functions()), 100):
        changes = list(mutations(source))
        counts[1] += check(source, chance.sample(changes, min(30, len(changes))), may_compile_away=True)
    print(*counts)


main()
