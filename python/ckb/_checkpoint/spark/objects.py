"""Values that together stand for one of Spark's objects in a key."""

import sys
from typing import Any

from ..._worker.tables import identity
from ..findings import Findings
from . import connect_plans, models, pandas_frames, sessions, udfs
from .numbering import Numbering
from .plans import Plans

# These are known by the plan that they are, or are part of.
PLANNED = {"DataFrame", "GroupedData", "WindowSpec", "Column"}
# These are ways into the session, and what a step asks of them is recorded as it runs.
WATCHED = {"SparkContext", "RuntimeConfig", "RuntimeConf", "Catalog"}


class SparkObjects:
    def __init__(self, findings: Findings) -> None:
        self.findings, self.numbering = findings, Numbering()
        self.plans = Plans(findings, self.numbering)
        # What cannot change is described once, and not again after the run. The object keeps its id taken.
        self._described: dict[tuple[int, int], tuple[object, list[object]]] = {}

    def describe(self, value: Any) -> list[object] | None:
        """None if it is no object that needs help."""
        if type(value) is udfs.BroadcastValue:
            return [value.value]
        if identity(type(value))[0] == "py4j":
            if identity(type(value))[1] != "JavaObject" or "Logger" not in value.getClass().getName():
                self.findings.unseen("holds an object of Spark's JVM")
            return []
        names = [name for library, name in map(identity, type(value).__mro__) if library == "pyspark"]
        if not names:
            return None
        if pandas_frames.is_table(value):
            frame, labels = self.once(value._psdf._internal if "Series" in names else value._internal, value)
            return [frame, vars(labels), value.name if "Series" in names else None]
        if "SparkSession" in names:
            self.findings.session = value
            return []
        if WATCHED & {*names}:
            return []
        if "Accumulator" in names:
            self.findings.has_accumulator = True
            return []
        if "Broadcast" in names:
            return [value.value]
        if "UserDefinedFunction" in names:
            return self.once(value, value)
        if "Params" in names:
            return models.describe(value, self.findings.cache)
        if "Param" in names:
            return [models.UID.sub("", value.parent), value.name]
        if type(value).__module__.startswith("pyspark.sql") and PLANNED & {*names}:
            return self.once(value, value)
        if "RDD" in names:
            self.findings.unseen("holds an RDD")
            return []
        return None

    def once(self, state: Any, value: Any) -> list[Any]:
        """`state` is an object that is replaced whenever the value changes."""
        key = id(state), id(value)
        if key not in self._described:
            self._described[key] = (state, value), self.describe_unchanging(value)
        return self._described[key][1]

    def describe_unchanging(self, value: Any) -> list[object]:
        if pandas_frames.is_table(value):
            return [*pandas_frames.split(value)]
        names = [kind.__name__ for kind in type(value).__mro__]
        if "UserDefinedFunction" in names:
            return self.udf(value)
        if "GroupedData" in names:
            return self.describe_unchanging(value.count())
        if "WindowSpec" in names:
            value = sys.modules["pyspark.sql.functions"].count("*").over(value)
        if "DataFrame" not in names:
            if not sessions.is_remote(value):
                return self.plans.column(value)
            return connect_plans.describe(value.to_plan(sessions.active().client), self.findings, self.numbering)
        self.findings.session = self.findings.session or value.sparkSession
        if value.isStreaming:
            self.findings.unseen("is a stream")
            return []
        if not sessions.is_remote(value):
            return self.plans.frame(value)
        return connect_plans.describe(value._plan.plan(value.sparkSession.client), self.findings, self.numbering)

    def udf(self, udf: Any) -> list[object]:
        """On its first use a UDF is pickled with the values that it captures, and Spark keeps those."""
        function, made = udf.func, getattr(udf, "_judf_placeholder", None)
        if made is not None:
            function = udfs.code_in_jvm(made.func(), self.findings)[0]
        return [
            function,
            getattr(udf, "_returnType", None) or udf.returnType,
            udf.evalType,
            udf.deterministic,
            udf._name,
        ]
