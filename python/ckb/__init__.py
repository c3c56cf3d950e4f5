"""Builds ckb pipelines from Python.

    import ckb
    ckb.build("model", alpha=0.5)
    ckb.sweep("model", alpha=[0.1, 1, 10])
    cheapest = ckb.checkpoint(lambda: offers.where(...), "work/cheapest")

The package drives the `ckb` command, so both share one cache and one set of locks.
"""

from ._checkpoint import checkpoint
from ._errors import Error, FingerprintError, PipelineError, StageError
from ._project import Project

__all__ = ["Error", "FingerprintError", "PipelineError", "Project", "StageError", "build", "checkpoint", "sweep"]

_nearest = Project()
build = _nearest.build
sweep = _nearest.sweep
