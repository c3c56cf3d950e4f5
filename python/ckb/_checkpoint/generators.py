"""Random generators. Their state is an input of a step that draws from them, and a hit must leave it as the run did."""

import random
import sys
from typing import Any

from .._worker.tables import identity
from .origins import own_modules

# The module of each package that has a global generator.
MODULES = {"random": "random", "numpy": "numpy.random", "torch": "torch"}
KINDS = {("random", "Random"), ("numpy", "RandomState"), ("numpy", "BitGenerator"), ("torch", "Generator")}


def is_generator(value: Any) -> bool:
    """numpy's `Generator` is none: its state is that of the bit generator in it."""
    return not isinstance(value, random.SystemRandom) and any(identity(kind) in KINDS for kind in type(value).__mro__)


def global_generators() -> dict[str, Any]:
    """Those that libraries' functions draw from, by their packages."""
    found = {"random": vars(random)["_inst"]}
    if numpy := sys.modules.get("numpy.random.mtrand"):
        found["numpy"] = numpy._rand
    if (torch := getattr(sys.modules.get("torch"), "default_generator", None)) is not None:
        found["torch"] = torch
    return found


def is_of_interest(package: str) -> bool:
    """Libraries draw from Python's generator for their own ends, which is no matter to a script that never uses it."""
    if package != "random":
        return True
    members = [value for module in own_modules() for value in vars(module).values()]
    instance = vars(random)["_inst"]
    return any(
        value is random or (callable(value) and getattr(value, "__self__", None) is instance) for value in members
    )


def is_unseeded(generator: Any) -> bool:
    """Any draw from such a one is as right as another. Only numpy's tells, since `seed` drops its first entropy."""
    return getattr(getattr(generator, "_bit_generator", None), "_seed_seq", None) is not None


def state_of(generator: Any) -> Any:
    """As plain values, which JSON holds."""
    if isinstance(generator, random.Random):
        version, words, gauss = generator.getstate()
        return [version, list(words), gauss]
    if identity(type(generator))[0] == "torch":
        return generator.get_state().tolist()
    return plain(generator.get_state(legacy=False) if hasattr(generator, "get_state") else generator.state)


def plain(state: Any) -> Any:
    if isinstance(state, dict):
        return {name: plain(value) for name, value in state.items()}
    return state.tolist() if hasattr(state, "tolist") else state


def set_state(generator: Any, state: Any) -> None:
    if isinstance(generator, random.Random):
        generator.setstate((state[0], tuple(state[1]), state[2]))
    elif identity(type(generator))[0] == "torch":
        torch = sys.modules["torch"]
        generator.set_state(torch.tensor(state, dtype=torch.uint8))
    elif hasattr(generator, "set_state"):
        if any(generator is one for one in global_generators().values()):
            # It then counts as seeded, as it did after the run.
            generator.seed(0)
        generator.set_state(state)
    else:
        generator.state = state
