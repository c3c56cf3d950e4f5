"""Puts a forked stage under the seccomp filter that ckb describes."""

import ctypes
import struct
from typing import Any

PR_SET_NO_NEW_PRIVS = 38
SECCOMP_SET_MODE_FILTER = 1


def install(description: dict[str, Any]) -> int | None:
    """Returns the listener. No path may be touched until ckb has that, since nothing would answer."""
    library = ctypes.CDLL(None)
    steps = description["program"]
    program = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *step) for step in steps))
    header = struct.pack("HP", len(steps), ctypes.addressof(program))
    library.prctl(PR_SET_NO_NEW_PRIVS, *map(ctypes.c_ulong, (1, 0, 0, 0)))
    for flags in description["flags"]:
        arguments = map(ctypes.c_long, (description["system_call"], SECCOMP_SET_MODE_FILTER, flags))
        if (listener := int(library.syscall(*arguments, header))) >= 0:
            return listener
    return None
