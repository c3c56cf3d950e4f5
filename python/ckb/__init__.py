"""Builds ckb pipelines from Python.

    import ckb
    ckb.build("model", alpha=0.5)
    ckb.sweep("model", alpha=[0.1, 1, 10])

The package drives the `ckb` command, so both share one cache and one set of locks.
"""

from ._errors import Error, PipelineError, StageError
from ._project import Project

__all__ = ["Error", "PipelineError", "Project", "StageError", "build", "sweep"]

_nearest = Project()
build = _nearest.build
sweep = _nearest.sweep
