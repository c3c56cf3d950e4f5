"""A stage's view of Spark's folder of files: links to those that this stage sent, and to no others.

Spark puts the files of all stages in one folder on each machine. A file that only another stage sent is not in this
stage's key, so the stage's Python code, on the driver and on the executors, is pointed at the view instead.

Executors have no ckb, so these functions travel to them by value, and may use only Python's library and pyspark.
"""

import contextlib
import os
import sys


def link(shared: str, mark: str, common: list[str]) -> str:
    """Brings the view of the stage `mark` up to date, and returns its path. Every stage may see the names `common`.

    With each file the stage sends a receipt that holds the file's name. A list of names would not do, since a UDF may
    be pickled before the files that it reads are sent.
    """
    view = os.path.join(shared, f"{mark}-files")
    os.makedirs(view, exist_ok=True)
    present = set(os.listdir(shared))
    names = set(common)
    for receipt in present:
        if receipt.startswith(f"{mark}-receipt-"):
            with open(os.path.join(shared, receipt), "rb") as file:
                names.add(os.fsdecode(file.read()))
    for name in names & present:
        with contextlib.suppress(FileExistsError):
            os.symlink(os.path.join(shared, name), os.path.join(view, name))
    return view


def import_from(view: str, instead_of: set[str]) -> None:
    sys.path[:] = [view if os.path.realpath(entry) in instead_of else entry for entry in sys.path]
    sys.path_importer_cache.clear()


def enter_on_executor(mark: str, common: list[str]) -> None:
    """Runs in a Python worker before each of the stage's functions is unpickled."""
    from pyspark import SparkFiles

    # It is a view already if the task has several functions, or if the worker is used again.
    current = os.path.realpath(SparkFiles.getRootDirectory())
    name = os.path.basename(current)
    shared = os.path.dirname(current) if name.startswith("ckb-") and name.endswith("-files") else current
    view = link(shared, mark, common)
    SparkFiles._root_directory = view
    import_from(view, {current, shared})
    # On a cluster the folder is also the working folder, and code opens its files by their bare names.
    if os.getcwd() in (current, shared):
        os.chdir(view)
