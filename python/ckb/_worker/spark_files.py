"""Files that a stage sends to the executors."""

import contextlib
import fcntl
import filecmp
import functools
import hashlib
import itertools
import operator
import os
import re
import shlex
import shutil
import sys
import urllib.parse
import zipfile
from collections.abc import Callable, Iterator
from typing import Any

from . import spark_view
from .errors import Mismatch

# The files that these settings name are sent when Spark starts, and so belong to every stage.
COMMON_FILES = re.compile(r"spark\.(submit\.|yarn\.dist\.)?(files|archives|pyFiles|jars)")
ADD_STATEMENT = re.compile(r"\s*ADD\s+(FILE|ARCHIVE)S?\s+(.+?)[\s;]*", re.IGNORECASE | re.DOTALL)
# Python quotes a path in its errors, and Spark does not. The groups are the view's path and the first name below it.
PATHS_IN_A_VIEW = (
    re.compile(r"'(/[^']*/ckb-[0-9a-f]{16}-files/)([^/']+)"),
    re.compile(r"(file:/.*/ckb-[0-9a-f]{16}-files/)([^/\s]*[^/\s.,:])"),
)


def mark_of(scratch: str) -> str:
    """A name that no other stage has."""
    return "ckb-" + hashlib.sha256(os.fsencode(scratch)).hexdigest()[:16]


def archive(modules: dict[str, str], scratch: str) -> str:
    """The stage's own modules. Spark knows a file by its name, so that is unique."""
    path = os.path.join(scratch, f"{mark_of(scratch)}-modules.zip")
    with zipfile.ZipFile(path, "w", strict_timestamps=False) as bundle:
        for folder in sorted({name[: at + 1] for name in modules for at, mark in enumerate(name) if mark == "/"}):
            bundle.writestr(folder, "")
        for name, file in modules.items():
            bundle.write(file, name)
    return path


def confine(spark: Any, scratch: str) -> None:
    """Lets a stage in the shared JVM send files, and read those alone."""
    from pyspark import SparkFiles

    context = spark.sparkContext
    sender = Sender(context, mark_of(scratch))
    context.addFile, context.addArchive = sender.add_file, sender.add_archive
    SparkFiles.getRootDirectory = lambda: sender.view  # type: ignore[method-assign]
    spark_view.import_from(sender.view, {sender.shared})
    before_each_function(Call(spark_view.enter_on_executor, sender.mark, sender.common))
    for listing in ("listFiles", "listArchives"):
        setattr(type(context), listing, sender.only_own(getattr(type(context), listing)))
    run_sql = type(spark).sql

    @functools.wraps(run_sql)
    def sql(session: Any, sqlQuery: str, *arguments: Any, **options: Any) -> Any:
        statement = ADD_STATEMENT.fullmatch(sqlQuery)
        if not statement:
            return run_sql(session, sqlQuery, *arguments, **options)
        for path in shlex.split(statement[2]):
            if statement[1].upper() == "FILE":
                sender.add_file(path, recursive=True)
            else:
                sender.add_archive(path)
        return session.range(0).select()

    type(spark).sql = sql


class Sender:
    """Stands in for a context's `addFile` and `addArchive`, which `addPyFile` and `addArtifacts` call too."""

    def __init__(self, context: Any, mark: str) -> None:
        from pyspark import SparkFiles

        self.mark = mark
        self.shared = os.path.realpath(SparkFiles.getRootDirectory())
        lists = [value for name, value in context.getConf().getAll() if COMMON_FILES.fullmatch(name)]
        self.common = [name for urls in lists for url in urls.split(",") for name in names_in(url.strip()) if name]
        self.view = spark_view.link(self.shared, mark, self.common)
        self._add_file, self._add_archive = context.addFile, context.addArchive
        self._numbers = itertools.count()
        # What all stages have sent: `copies` has the files, and `names` says what each name in `shared` stands for.
        self._sent = os.path.join(self.shared, ".ckb-sent")
        for folder in ("copies", "names", "receipts"):
            os.makedirs(os.path.join(self._sent, folder), exist_ok=True)

    def add_file(self, path: Any, recursive: bool = False) -> None:
        self._send(os.fspath(path), lambda url: self._add_file(url, recursive), is_archive=False)

    def add_archive(self, path: Any) -> None:
        self._send(os.fspath(path), self._add_archive, is_archive=True)

    def only_own(self, listing: property) -> property:
        def is_own(url: str) -> bool:
            return not set(os.listdir(self.view)).isdisjoint(names_in(url))

        return property(lambda context: list(filter(is_own, listing.__get__(context))))

    def _send(self, url: str, add: Callable[[str], None], is_archive: bool) -> None:
        # After `#` comes the name under which an archive is unpacked.
        source, separator, alias = url.partition("#")
        name = names_in(url)[0]
        with self._alone():
            file = urllib.parse.unquote(urllib.parse.urlsplit(source).path) if source.startswith("file:") else source
            if os.path.exists(file):
                name = os.path.basename(os.path.abspath(file))
                source = self._copy(file, name)
            name = alias if is_archive and alias else name
            claim, meaning = os.path.join(self._sent, "names", name), f"{'archive' if is_archive else 'file'} {source}"
            if os.path.islink(claim) and os.readlink(claim) != meaning:
                raise clash(name)
            add(source + separator + alias)
            if not os.path.islink(claim):
                os.symlink(meaning, claim)
            receipt = os.path.join(self._sent, "receipts", f"{self.mark}-receipt-{next(self._numbers)}")
            with open(receipt, "wb") as written:
                written.write(os.fsencode(name))
            self._add_file(receipt)
        spark_view.link(self.shared, self.mark, self.common)

    @contextlib.contextmanager
    def _alone(self) -> Iterator[None]:
        """Spark returns at once for a file that it knows, even while it is still fetching it for another stage."""
        with open(os.path.join(self._sent, "lock"), "w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            yield

    def _copy(self, path: str, name: str) -> str:
        """An executor fetches every file that the context was ever given, even after that stage's folder is gone."""
        copy = os.path.join(self._sent, "copies", name)
        if os.path.exists(copy):
            if not has_same_content(path, copy):
                raise clash(name)
            return copy
        # A stage that is killed here must not leave half a copy under the real name.
        unfinished = os.path.join(self._sent, f"{self.mark}-copy-{next(self._numbers)}")
        if os.path.isdir(path):
            shutil.copytree(path, unfinished)
        else:
            shutil.copy(path, unfinished)
        os.rename(unfinished, copy)
        return copy


def names_in(url: str) -> tuple[str, str]:
    """The name of the file, and the name after `#`, which may be empty."""
    parts = urllib.parse.urlsplit(url)
    return urllib.parse.unquote(os.path.basename(parts.path.rstrip("/"))), parts.fragment


def has_same_content(one: str, other: str) -> bool:
    if not (os.path.isdir(one) and os.path.isdir(other)):
        return filecmp.cmp(one, other, shallow=False)
    names = sorted(os.listdir(one))
    return names == sorted(os.listdir(other)) and all(
        has_same_content(os.path.join(one, name), os.path.join(other, name)) for name in names
    )


def clash(name: str) -> Mismatch:
    return Mismatch(f"another stage has sent Spark a different file named `{name}`; give each version its own name")


class Call:
    """Calls a function when it is unpickled, and becomes what that returns."""

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        self.function, self.arguments = function, arguments

    def __reduce__(self) -> tuple[Any, ...]:
        return self.function, self.arguments


def before_each_function(first: Call) -> None:
    """Has Python workers make the call `first` before they unpickle any UDF, RDD function or data source.

    An environment variable could carry it too, but Spark keeps a Python daemon alive for each distinct environment.
    """
    from pyspark import cloudpickle

    cloudpickle.register_pickle_by_value(spark_view)  # type: ignore[no-untyped-call,unused-ignore]
    name = "_prepare_for_python_RDD"
    modules = [module for key, module in list(sys.modules.items()) if key.startswith("pyspark.")]
    holders = [module for module in modules if name in getattr(module, "__dict__", ())]
    prepare = getattr(holders[0], name)

    def prepare_with_call(context: Any, command: Any) -> Any:
        # A tuple is unpickled from left to right.
        return prepare(context, Call(operator.getitem, (first, command), 1))

    for module in holders:
        setattr(module, name, prepare_with_call)


def explained(cause: str) -> str:
    """The cause of a failure, with advice if that is a file which the stage never sent."""
    found = next(filter(None, (pattern.search(cause) for pattern in PATHS_IN_A_VIEW)), None)
    if not found or "pyspark" not in sys.modules or os.path.lexists(sys.modules["pyspark"].SparkFiles.get(found[2])):
        return cause
    advice = f"this stage has not sent Spark `{found[2]}`, so pass it to `addFile` or `addArchive` here"
    return f"{cause.replace(found[1], '')}; {advice}"
