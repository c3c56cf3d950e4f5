"""Runs Python stages. The binary embeds these files and unpacks them as a package of another name,
so they import each other relatively, and a stage needs no installed ckb."""

import sys

# The pickle of an MLlib model names a function here, by the package's name in a stage. This lets `ckb.build` load it.
sys.modules.setdefault("_ckb_worker", sys.modules[__name__])
