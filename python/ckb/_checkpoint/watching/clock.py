"""Whether a step's code reads the clock. Python's is native code, which nothing can stand in for."""

from ..code.references import Reference
from ..findings import Findings

METHODS = {"today", "now", "utcnow"}
FUNCTIONS = {
    "time": {"time", "time_ns", "localtime", "gmtime", "ctime", "asctime", "strftime"},
    "pyspark": {"current_date", "curdate", "current_time", "current_timestamp", "localtimestamp", "now"},
}
DATE_PARSERS = {"Timestamp", "to_datetime", "datetime64", "date_range", "Period"}


def is_read(findings: Findings, references: list[Reference]) -> bool:
    if findings.attributes & METHODS or (findings.names & DATE_PARSERS and findings.strings & {"today", "now"}):
        return True
    for found in references:
        if found.name in FUNCTIONS.get(found.module.partition(".")[0], ()):
            return True
        # With an argument, it only converts a time.
        if found.name == "unix_timestamp" and not getattr(found.use, "args", None):
            return True
    return False
