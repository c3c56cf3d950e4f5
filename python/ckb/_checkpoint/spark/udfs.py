"""The Python code that Spark holds for a UDF. It is what will run, whatever has happened to the function since."""

import io
import pickle
from typing import Any

from ..findings import Findings, Udf
from . import jvm, sessions
from .workers import MARK

# The place of the argument by which cloudpickle would find the user's own class, and overwrite its methods.
CLASS_TRACKERS = {"_make_skeleton_class": 4, "_make_skeleton_enum": 5}


class BroadcastValue:
    def __init__(self, value: Any) -> None:
        self.value = value


class Unpickler(pickle.Unpickler):
    """Loads on the driver what was pickled for a worker."""

    def __init__(self, pickled: bytes, broadcasts: dict[int, str]) -> None:
        super().__init__(io.BytesIO(pickled))
        self.broadcasts = broadcasts

    def find_class(self, module: str, name: str) -> Any:
        found = super().find_class(module, name)
        if module.endswith(".broadcast") and name == "_from_id":
            return self.broadcast
        if (place := CLASS_TRACKERS.get(name)) is not None:
            return lambda *arguments: found(*arguments[:place], None, *arguments[place + 1 :])
        return found

    def broadcast(self, number: int) -> BroadcastValue:
        with open(self.broadcasts[number], "rb") as file:
            return BroadcastValue(pickle.load(file))


def code_in(
    pickled: bytes, findings: Findings, broadcasts: dict[int, str] | None = None, mark: str | None = None
) -> Any:
    code = Unpickler(pickled, broadcasts or {}).load()
    if isinstance(code, BroadcastValue):
        # Spark broadcasts a large function.
        return code_in(code.value, findings, broadcasts, mark)
    findings.udfs.append(Udf(code, mark))
    return code


def code_in_jvm(function: Any, findings: Findings) -> Any:
    command = function.command()
    if not isinstance(command, bytes | bytearray):
        scala = sessions.session_of(findings)._jvm.scala
        command = command.toArray(jvm.scala_object(scala.reflect, "ClassTag").Byte())
    broadcasts = {variable.id(): variable.value().path() for variable in function.broadcastVars()}
    return code_in(bytes(command), findings, broadcasts, function.envVars().get(MARK))
