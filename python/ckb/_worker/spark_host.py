"""Keeps the one JVM of an invocation, to which the Spark stages attach.

It reads its settings as a line of JSON, answers with another, and stops when its stdin closes.
"""

import json
import os
import shutil
import sys
import threading
from typing import Any

from .spark_errors import reachable, without_java_stack

# For a standalone master that takes the connection and says nothing. Spark itself waits a minute.
MASTER_PATIENCE = 25
DEFAULTS = {
    "spark.app.name": "ckb",
    "spark.ui.enabled": "false",
    "spark.ui.showConsoleProgress": "false",
    # The stages share the executors, and a long one should not hold up the rest.
    "spark.scheduler.mode": "FAIR",
    # A worker that is used again would keep one stage's modules, and their state, for the next.
    "spark.python.worker.reuse": "false",
    # With this, a session does not see the files that are added to its context.
    "spark.sql.artifact.isolation.enabled": "false",
}


def main() -> None:
    answers = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)

    def answer(**message: Any) -> None:
        print(json.dumps(message), file=answers, flush=True)

    def give_up(cause: str, hint: str) -> None:
        answer(error=cause, hint=hint)
        os._exit(1)

    settings = json.loads(sys.stdin.readline())
    master = settings["master"]
    silence = (f"the Spark master {master} does not answer", "check that it runs, or correct `spark.master`")
    home = os.environ.get("JAVA_HOME")
    if not shutil.which(os.path.join(home, "bin", "java") if home else "java"):
        where = f"in JAVA_HOME ({home})" if home else "on PATH"
        give_up(f"Spark needs Java, and there is none {where}", "install Java 17 or later, or set JAVA_HOME")
    is_standalone = master.startswith("spark://")
    if is_standalone and not any(reachable(place, 7077) for place in master.removeprefix("spark://").split(",")):
        give_up(*silence)

    from pyspark import SparkConf, SparkContext

    here = os.getcwd()
    own = {"spark.local.dir": here, "spark.sql.warehouse.dir": os.path.join(here, "warehouse")}
    conf = SparkConf().setAll([*{**DEFAULTS, **own, **settings["conf"]}.items()]).setMaster(master)
    watchdog = threading.Timer(MASTER_PATIENCE, give_up, silence)
    try:
        SparkContext._ensure_initialized(conf=conf)
        if is_standalone:
            watchdog.start()
        context: Any = SparkContext(conf=conf)
    except Exception as error:
        with open(settings["log"], errors="replace") as log:
            said = [line.strip() for line in log if line.startswith(("Error", "Exception", "Invalid", "Unrecognized"))]
        cause = said[0] if said else " ".join(without_java_stack(str(error)).split("\n")[:2])
        give_up(f"Spark did not start: {cause}", "check `spark` in ckb.yaml, and that Java is 17 or later")
    watchdog.cancel()
    context.setLogLevel("OFF")
    gateway = context._gateway.gateway_parameters
    answer(port=gateway.port, secret=gateway.auth_token)
    sys.stdin.read()
    context.stop()
