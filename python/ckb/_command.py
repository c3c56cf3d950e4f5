"""Runs the binary."""

import collections
import json
import os
import shutil
import signal
import subprocess
import sys
import sysconfig
import tempfile
from typing import Any

from ._errors import Error, PipelineError

USAGE_ERROR, INTERRUPTED = 2, 130


def binary() -> str:
    """The one installed with this package comes first, whatever PATH says."""
    folders = [
        os.path.join(os.path.dirname(os.path.dirname(__file__)), "bin"),
        sysconfig.get_path("scripts"),
        sysconfig.get_path("scripts", sysconfig.get_preferred_scheme("user")),
        os.environ.get("PATH", ""),
    ]
    found = shutil.which("ckb", path=os.pathsep.join(folders))
    if found is None:
        raise Error("the ckb command is missing; install the package ckb-build again")
    return found


def run(arguments: list[str], stdin: str, quiet: bool) -> Any:
    """Returns the JSON that the command prints, also when a stage has failed."""
    last_lines: collections.deque[str] = collections.deque(maxlen=20)
    with tempfile.TemporaryFile() as given, tempfile.TemporaryFile() as printed:
        given.write(stdin.encode())
        given.seek(0)
        with subprocess.Popen(
            [binary(), *arguments],
            stdin=given,
            stdout=printed,
            stderr=subprocess.PIPE,
            encoding="utf-8",
            errors="replace",
        ) as process:
            try:
                for line in process.stderr or ():
                    last_lines.append(line)
                    if not quiet:
                        sys.stderr.write(line)
            except BaseException:
                stop(process)
                raise
        printed.seek(0)
        document = printed.read()
    if process.returncode == INTERRUPTED:
        raise KeyboardInterrupt
    message = "".join(last_lines).strip() or f"ckb ended with code {process.returncode}"
    if process.returncode == USAGE_ERROR:
        raise PipelineError(message)
    if not document:
        raise Error(message)
    return json.loads(document)


def stop(process: "subprocess.Popen[str]") -> None:
    """Ctrl-C on a terminal has reached ckb as well, but a notebook's interrupt has not."""
    try:
        process.wait(0.25)
    except subprocess.TimeoutExpired:
        process.send_signal(signal.SIGINT)
        process.communicate()
