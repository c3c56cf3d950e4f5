"""What the user has set on libraries: options, values and patches that only the library itself looks at."""

import ast
import contextlib
import functools
import locale
import os
import re
import sys
import time
import types
from collections.abc import Iterator
from typing import Any

from ..code import attached, references, sources
from ..findings import Findings
from ..libraries import KNOWN_PACKAGES
from ..origins import package_of

FOR_DISPLAY = re.compile(r"pandas (display|styler|plotting)\.|POLARS_(FMT_|TABLE_WIDTH)")
LOCALE_CATEGORIES = ("LC_COLLATE", "LC_MONETARY", "LC_NUMERIC", "LC_TIME")
NUMPY_PRINTING = {
    "precision": 8,
    "threshold": 1000,
    "edgeitems": 3,
    "linewidth": 75,
    "suppress": False,
    "legacy": False,
}
# Their state is in `options`, is recorded when it is read, or changes no result.
READ_OTHERWISE = ("pandas.options", "os", "sys", "logging", "warnings", "matplotlib", "ckb")


def is_for_display(option: str) -> bool:
    return bool(FOR_DISPLAY.match(option))


def options(packages: set[str]) -> Iterator[tuple[str, Any]]:
    """Only those that differ from their defaults, so that it is no matter whether a package is loaded yet."""
    if "pandas" in packages and (config := sys.modules.get("pandas._config.config")):
        for name, option in config._registered_options.items():
            value = functools.reduce(dict.__getitem__, name.split("."), config._global_config)
            if value != option.defval:
                yield f"pandas {name}", value
    if packages & {"numpy", "pandas", "sklearn", "scipy"} and (numpy := sys.modules.get("numpy")):
        printing = numpy.get_printoptions()
        yield from ((f"numpy {name}", printing[name]) for name, one in NUMPY_PRINTING.items() if printing[name] != one)
        yield from ((f"numpy on {name}", how) for name, how in numpy.geterr().items() if how == "raise")
    if "sklearn" in packages and (config := sys.modules.get("sklearn._config")):
        chosen = config.get_config().items()
        yield from ((f"sklearn {name}", value) for name, value in chosen if value != config._global_config[name])
    if "torch" in packages and (torch := sys.modules.get("torch")) and torch.get_default_dtype() != torch.float32:
        yield "torch default type", str(torch.get_default_dtype())
    if packages & {"matplotlib", "seaborn"} and (plotting := sys.modules.get("matplotlib")):
        for name, value in dict.items(plotting.rcParams):
            if name not in ("backend", "interactive") and value != dict.get(plotting.rcParamsDefault, name):
                yield f"matplotlib {name}", value
    for name, value in os.environ.items() if "polars" in packages else ():
        if name.startswith("POLARS_") and name not in ("POLARS_VERBOSE", "POLARS_MAX_THREADS"):
            yield name, value
    if decimal := sys.modules.get("decimal"):
        context = decimal.getcontext()
        if (context.prec, context.rounding) != (28, decimal.ROUND_HALF_EVEN):
            yield "decimal context", (context.prec, context.rounding)
    for name in LOCALE_CATEGORIES:
        if (value := locale.setlocale(getattr(locale, name))) not in ("C", "POSIX", "C.UTF-8"):
            yield name, value
    if time.timezone or time.altzone:
        yield "local time zone", (time.tzname, time.timezone, time.altzone)


def assignments(findings: Findings) -> Iterator[tuple[str, Any]]:
    """What the rest of the script assigns in the packages that the step uses, as it is now.

    An object keeps no trace of who set an attribute, so the source says where to look. A call that is made only for its
    effect on a package that ckb does not know leaves nothing to look at, and is a doubt.
    """
    for scope, nodes in sources.rest_of_script(findings.functions):
        for node in nodes:
            names, is_call = target_of(node)
            root = scope.get(names[0]) if names else None
            found = references.resolve(names[:1], scope)
            if found is None or package_of(found.module) not in findings.packages:
                continue
            label = ".".join(filter(None, [found.module, found.name, *names[1:]]))
            if is_call and has_unknown_effect(label, findings):
                findings.unseen(f"may depend on the script's call of `{label}`")
            elif not is_call and not any(f"{label}.".startswith(f"{known}.") for known in READ_OTHERWISE):
                with contextlib.suppress(AttributeError):
                    owner = functools.reduce(getattr, names[1:-1], root)
                    value = getattr(owner, names[-1]) if names[1:] else root
                    if not attached.holds_own_code(value) or is_known_to_library(owner, names[-1]):
                        yield label, value


def target_of(node: ast.AST) -> tuple[tuple[str, ...], bool]:
    """The dotted name that a node assigns to, or calls and drops the result of, and whether it is a call."""
    match node:
        case ast.Attribute(ctx=ast.Store()):
            return sources.dotted(node), False
        case ast.Subscript(value=owner, ctx=ast.Store()):
            return sources.dotted(owner), False
        case ast.Expr(ast.Call(func=ast.Name("setattr"), args=[owner, ast.Constant(str(name)), _])):
            return (*sources.dotted(owner), name), False
        case ast.Expr(ast.Call(func=callee)):
            return sources.dotted(callee), True
    return (), False


def has_unknown_effect(label: str, findings: Findings) -> bool:
    if label.endswith(".set_random_seed") and package_of(label) == "polars":
        # polars has no way to read or set the state of its generator.
        return bool(findings.attributes & {"sample", "shuffle"}) and "seed" not in findings.strings
    return package_of(label) not in KNOWN_PACKAGES and "log" not in label.lower()


def is_known_to_library(owner: Any, name: str) -> bool:
    """A method that the user has added counts only where their own code names it."""
    kinds = owner.__mro__ if isinstance(owner, type) else [owner]
    for kind in kinds:
        module = kind if isinstance(kind, types.ModuleType) else sys.modules.get(getattr(kind, "__module__", ""))
        members = [*vars(module).values()] if module else []
        codes = [one.__code__ for one in [*members, *getattr(kind, "__dict__", {}).values()] if is_library_code(one)]
        if any(name in code.co_names for code in codes):
            return True
    return name.startswith("_") or any(hasattr(base, name) for base in kinds[1:])


def is_library_code(value: Any) -> bool:
    return type(value) is types.FunctionType and not attached.holds_own_code(value, depth=0)
