"""Files that a stage sends to the executors."""

import filecmp
import functools
import hashlib
import os
import shutil
import tempfile
import zipfile
from typing import Any

from .errors import Mismatch


def archive(modules: dict[str, str], scratch: str) -> str:
    """The stage's own modules. Spark knows a file by its name, so that is unique."""
    mark = hashlib.sha256(scratch.encode()).hexdigest()[:16]
    path = os.path.join(scratch, f"modules-{mark}.zip")
    with zipfile.ZipFile(path, "w", strict_timestamps=False) as bundle:
        for folder in sorted({name[: at + 1] for name in modules for at, mark in enumerate(name) if mark == "/"}):
            bundle.writestr(folder, "")
        for name, file in modules.items():
            bundle.write(file, name)
    return path


def outlast_the_stage(context: Any) -> None:
    """An executor fetches every file that the context was ever given, also long after that stage's folder is gone."""
    from pyspark import SparkFiles

    folder = os.path.join(SparkFiles.getRootDirectory(), ".ckb-sent")

    def from_a_copy(add: Any) -> Any:
        @functools.wraps(add)
        def call(path: Any, *arguments: Any, **options: Any) -> Any:
            # After `#` comes the name under which an archive is unpacked.
            file, mark, name = os.fspath(path).removeprefix("file://").partition("#")
            return add(keep(file, folder) + mark + name if os.path.isfile(file) else path, *arguments, **options)

        return call

    context.addFile, context.addArchive = from_a_copy(context.addFile), from_a_copy(context.addArchive)


def keep(file: str, folder: str) -> str:
    name = os.path.basename(file)
    kept = os.path.join(folder, name, name)
    os.makedirs(folder, exist_ok=True)
    private = tempfile.mkdtemp(dir=folder)
    shutil.copy(file, private)
    try:
        # A folder, unlike a file, does not replace that of a stage which came first.
        os.rename(private, os.path.dirname(kept))
    except OSError:
        shutil.rmtree(private)
        if not filecmp.cmp(file, kept, shallow=False):
            cause = f"another stage has sent Spark a different file named `{name}`"
            raise Mismatch(f"{cause}; give each version its own name") from None
    return kept
