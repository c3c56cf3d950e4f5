"""Thread pools: none in the parent, where a fork would lose them, and a fair share in each stage."""

import ctypes
import os
import sys
import threading

SIZE_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMEXPR_NUM_THREADS",
    "POLARS_MAX_THREADS",
    "RAYON_NUM_THREADS",
    "LOKY_MAX_CPU_COUNT",
)
# What the user has set is theirs to decide.
OURS = tuple(name for name in SIZE_VARIABLES if name not in os.environ)
# These libraries read their variable once, when they are loaded.
RESIZERS = {
    "openblas": (
        "OPENBLAS_NUM_THREADS",
        [f"{prefix}openblas_set_num_threads{suffix}" for prefix in ("", "scipy_") for suffix in ("", "64_")],
    ),
    "omp": ("OMP_NUM_THREADS", ["omp_set_num_threads"]),
    "mkl_rt": ("MKL_NUM_THREADS", ["MKL_Set_Num_Threads"]),
}
# They only tidy up, and nothing waits for them.
HARMLESS_THREADS = ("jemalloc", "polars-ooc")


def start_with_one() -> None:
    os.environ.update(dict.fromkeys(OURS, "1"))


def can_fork() -> bool:
    if threading.active_count() > 1 or has_polars_that_waits():
        return False
    if not others():
        return True
    # Some libraries, such as OpenBLAS, stop their threads at a fork and start them again later.
    child = os.fork()
    if child == 0:
        os._exit(0)
    os.waitpid(child, 0)
    return not others()


def has_polars_that_waits() -> bool:
    """polars 2.0 waits at exit for the thread that clears its spilled files, which a fork has lost. 2.2 does not."""
    return str(getattr(sys.modules.get("polars"), "__version__", "")).startswith(("2.0.", "2.1."))


def others() -> bool:
    try:
        tasks = [task for task in os.listdir("/proc/self/task") if int(task) != os.getpid()]
        return any(not read(f"/proc/self/task/{task}/comm").startswith(HARMLESS_THREADS) for task in tasks)
    except OSError:
        return False


def read(path: str) -> str:
    with open(path, errors="surrogateescape") as file:
        return file.read()


def resize(count: int) -> None:
    os.environ.update(dict.fromkeys(OURS, str(count)))
    if count == 1:
        return
    for path in loaded_libraries():
        for mark, (variable, functions) in RESIZERS.items():
            if mark in os.path.basename(path) and variable in OURS:
                library = ctypes.CDLL(path, mode=os.RTLD_NOLOAD)
                for function in functions:
                    getattr(library, function, int)(count)
    if "OMP_NUM_THREADS" in OURS:
        for module, function in (("pyarrow", "set_cpu_count"), ("torch", "set_num_threads")):
            getattr(sys.modules.get(module), function, int)(count)
    # Polars reads its variables at import, and sizes its pool at first use.
    getattr(getattr(sys.modules.get("polars"), "Config", None), "reload_env_vars", int)()


def loaded_libraries() -> set[str]:
    if not os.path.exists("/proc/self/maps"):
        return set()
    paths = {line.split(maxsplit=5)[-1] for line in read("/proc/self/maps").splitlines()}
    return {path for path in paths if os.path.basename(path).startswith("lib") and os.path.isfile(path)}
