"""One stage's line to ckb: a JSON message a line, on a socket that `print` cannot reach."""

import json
import socket
import struct
from typing import Any

from .errors import Mismatch


class Channel:
    def __init__(self, descriptor: int) -> None:
        self.socket = socket.socket(fileno=descriptor)
        self.socket.set_inheritable(False)

    def send(self, **message: Any) -> None:
        self.socket.sendall(json.dumps(message, ensure_ascii=False).encode(errors="replace") + b"\n")

    def send_descriptor(self, descriptor: int) -> None:
        """It comes with a blank, which is no part of the next message."""
        self.socket.sendmsg([b" "], [(socket.SOL_SOCKET, socket.SCM_RIGHTS, struct.pack("i", descriptor))])

    def receive(self) -> Any:
        """ckb sends a message only when one is awaited, so nothing is read past its end."""
        line = bytearray()
        while not line.endswith(b"\n"):
            piece = self.socket.recv(1 << 16)
            if not piece:
                raise EOFError("ckb has gone")
            line += piece
        return json.loads(line)

    def ask(self, **question: Any) -> Any:
        self.send(**question)
        answer = self.receive()
        if "error" in answer:
            raise Mismatch(answer["error"])
        return answer
