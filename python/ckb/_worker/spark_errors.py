"""Spark's failures, short and in bounded time."""

import re
import socket

JAVA_FRAME = re.compile(r"\s*(at [\w$./<>-]+\(.*\)|\.\.\. \d+ more)\s*")


def without_java_stack(text: str) -> str:
    text = re.split(r"\n\s*(?:JVM|Driver) stacktrace:", text)[0]
    return "\n".join(line for line in text.split("\n") if not JAVA_FRAME.fullmatch(line))


def reachable(place: str, usual_port: int) -> bool:
    host, _, port = place.rpartition(":") if re.search(r":\d+$", place) else (place, "", usual_port)
    try:
        socket.create_connection((host.strip("[]"), int(port)), timeout=5).close()
    except OSError:
        return False
    return True
