"""Runs a command, and writes its exit status, seconds and peak memory to a file.

A child's peak is never given as less than its parent's, so the parent is this small process.
"""

import os
import sys
import time

figures, *command = sys.argv[1:]
started = time.perf_counter()
_, status, usage = os.wait4(os.posix_spawnp(command[0], command, os.environ), 0)
seconds = time.perf_counter() - started
with open(figures, "w") as file:
    print(status, seconds, usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e6 / 1024), file=file)
