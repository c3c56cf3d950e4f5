"""The global random generators, whose state is an input of whatever draws from them."""

import pickle
import random
import sys


def state(name: str) -> bytes:
    if name == "random":
        return repr(random.getstate()).encode()
    module = sys.modules.get("numpy.random")
    return pickle.dumps(module.get_state(legacy=False)) if module else b""


def chosen_state(name: str) -> bytes:
    """Nothing for a generator that nobody has seeded, since any draw from it is as right as another."""
    if name == "numpy":
        module = sys.modules.get("numpy.random")
        # `seed` drops the entropy that the generator began with. Python's keeps no such trace.
        if module is None or getattr(module.mtrand._rand._bit_generator, "_seed_seq", None) is not None:
            return b""
    return state(name)
