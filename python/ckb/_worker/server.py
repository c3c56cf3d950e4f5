"""A warm parent: it imports installed packages once, and forks a child for each stage.

It never imports project code or runs a stage, so no child sees what another did. If an import
leaves it unfit to fork, it exits; ckb then starts another and has the children import that module.
"""

import contextlib
import gc
import os
import select
import signal
import socket
import sys
from typing import Any, NoReturn

from . import probes, stage, threads
from .channel import Channel
from .shelf import Shelf


def main() -> NoReturn:
    control = socket.socket(fileno=os.dup(0))
    nowhere = os.open(os.devnull, os.O_RDWR)
    os.dup2(nowhere, 0)
    child_ended, wake = os.pipe()
    os.set_blocking(wake, False)
    signal.set_wakeup_fd(wake, warn_on_full_buffer=False)
    signal.signal(signal.SIGCHLD, lambda *_: None)
    threads.start_with_one()
    # Imports make many objects and little garbage, so collecting only slows them.
    gc.disable()
    shelf = Shelf()
    children: dict[int, Channel] = {}
    while True:
        ready, _, _ = select.select([control.fileno(), child_ended], [], [])
        if child_ended in ready:
            os.read(child_ended, 4096)
            report_exits(children)
        if control.fileno() not in ready:
            continue
        _, descriptors, _, _ = socket.recv_fds(control, 1, 5)
        if not descriptors:
            os._exit(0)
        channel, output, terminal = Channel(descriptors[0]), descriptors[1], descriptors[2:]
        print_to(output)
        os.close(output)
        request = channel.receive()
        for module, member in request["preload"]:
            preload(channel, shelf, request, module, member)
        for module in request["preload_if_possible"]:
            with contextlib.suppress(Exception):
                preload(channel, shelf, request, module, None)
        # A collection in the child would touch, and so copy, every page of the imported modules.
        gc.freeze()
        child = os.fork()
        if child == 0:
            gc.enable()
            signal.set_wakeup_fd(-1)
            signal.signal(signal.SIGCHLD, signal.SIG_DFL)
            for other in (control, *(sibling.socket for sibling in children.values())):
                other.close()
            for descriptor in (child_ended, wake, nowhere):
                os.close(descriptor)
            for number, descriptor in enumerate(terminal):
                os.dup2(descriptor, number)
            stage.run(channel, request, shelf)
        for descriptor in terminal:
            os.close(descriptor)
        children[child] = channel
        print_to(nowhere)


def print_to(descriptor: int) -> None:
    os.dup2(descriptor, 1)
    os.dup2(descriptor, 2)


def preload(channel: Channel, shelf: Shelf, request: dict[str, Any], module: str, member: str | None) -> None:
    if module in sys.modules and (member is None or member in getattr(sys.modules[module], "__dict__", ())):
        return
    channel.send(importing=module)
    probed: set[str] = set()
    with shelf.learning(module, probed), probes.recorded(request["project"], request["cache"], probed):
        try:
            __import__(module)
        except ModuleNotFoundError as error:
            # The child fails in its turn, at the user's line. Any other failure may leave half a package.
            if not f"{module}.".startswith(f"{error.name}."):
                raise
        with contextlib.suppress(ImportError):
            __import__(module, fromlist=[member] if member else [])
    # A package that would have found its settings in the project must be imported there.
    if not threads.can_fork() or any(os.path.isfile(os.path.join(request["project"], path)) for path in probed):
        os._exit(1)


def report_exits(children: dict[int, Channel]) -> None:
    for child in list(children):
        ended, status = os.waitpid(child, os.WNOHANG)
        if ended:
            with contextlib.suppress(OSError), children[child].socket:
                children.pop(child).send(exited=os.waitstatus_to_exitcode(status))
