class Mismatch(Exception):
    """A mistake between the function and the pipeline, which no traceback would explain."""


class NoTable(Exception):
    """A DataFrame holds objects that Parquet has no place for, so it can be stored only as a pickle."""


class StorageNote(UserWarning):
    """Something about how a result was stored that its user would not expect."""
