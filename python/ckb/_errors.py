from typing import Any


class Error(Exception):
    """ckb could not do what was asked."""


class PipelineError(Error):
    """A mistake in ckb.yaml or in the call. No stage has run."""


class StageError(Error):
    """A stage failed.

    `stage` is its name, `cause` says why, and `output` is the end of what it printed, with its
    traceback. After a sweep, `rows` has every point, those that succeeded too.
    """

    def __init__(self, stage: str, cause: str, output: str, rows: Any = None) -> None:
        super().__init__(stage, cause, output)
        self.stage, self.cause, self.output, self.rows = stage, cause, output, rows

    def __str__(self) -> str:
        return f"stage `{self.stage}` failed: {self.cause}\n{self.output}".rstrip()


class FingerprintError(Error):
    """Never raised: a checkpoint that ckb cannot fingerprint is run. It stays for the scripts that catch it."""
