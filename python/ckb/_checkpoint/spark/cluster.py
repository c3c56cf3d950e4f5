"""Files on HDFS, or wherever else Spark's own client reaches. They are known by their listing."""

import hashlib
import re
from typing import Any

from ..._errors import Error
from ..._worker.spark_errors import without_java_stack
from . import sessions

# A size, a time in milliseconds, and an ETag where the store has those.
Status = tuple[int, int, str]

# The content digests of this process's checkpoints, by the digests of their listings.
contents: dict[str, str] = {}


def listing(session: Any, url: str) -> dict[str, Status]:
    """Of a file, a folder or a glob."""
    try:
        return (by_query if sessions.is_remote(session) else by_client)(session, re.sub("^s3:", "s3a:", url))
    except Exception as error:
        cause = without_java_stack(str(getattr(error, "java_exception", error))).strip().split("\n")[0]
        raise Error(f"Spark cannot list {url.rpartition('@')[2]}: {cause}") from None


def by_client(session: Any, url: str) -> dict[str, Status]:
    files, path = {}, session._jvm.org.apache.hadoop.fs.Path(url)
    system = path.getFileSystem(session._jsc.hadoopConfiguration())
    for root in [path] if system.exists(path) else [match.getPath() for match in system.globStatus(path) or ()]:
        statuses = system.listFiles(root, True)
        while statuses.hasNext():
            status = statuses.next()
            tag = status.getEtag() if "S3A" in status.getClass().getName() else ""
            files[str(status.getPath().toString())] = status.getLen(), status.getModificationTime(), tag or ""
    return files


def by_query(session: Any, url: str) -> dict[str, Status]:
    """Spark Connect has no file system to ask. This opens no file, and passes over those that Spark does."""
    try:
        files = session.read.format("binaryFile").option("recursiveFileLookup", "true").load(url)
        rows = files.selectExpr("path", "length", "unix_millis(modificationTime)").collect()
    except Exception as error:
        if "PATH_NOT_FOUND" not in str(error):
            raise
        rows = []
    return {path: (size, time, "") for path, size, time in rows}


def digest_of(files: dict[str, Status]) -> str:
    return hashlib.sha256(repr(sorted(files.items())).encode()).hexdigest()
