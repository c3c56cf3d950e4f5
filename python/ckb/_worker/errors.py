class Mismatch(Exception):
    """A mistake between the function and the pipeline, which no traceback would explain."""
