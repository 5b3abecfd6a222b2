"""Timing, and running each measurement in a process of its own."""

import json
import multiprocessing
import os
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from unittest.mock import patch


def best_time(function, repeats):
    """Return the least of `repeats` times in seconds, after one call that is not timed."""
    function()
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)


def peak_gb():
    """Return this process's peak resident memory, on Linux."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9


def _forget_start_method():
    # A child inherits "spawn", and would start its chains more slowly than a user's script does.
    multiprocessing.set_start_method(None, force=True)


def isolated(function, *args, environment=None, checkout=None, **kwargs):
    """Call `function` in a new process, where OpenBLAS may pick its own best kernels.

    That process imports the package from `checkout`, if one is given.
    """
    path = sys.path if checkout is None else [str(checkout), *sys.path]
    with patch.dict(os.environ, environment or {}), patch.object(sys, "path", path):
        for name in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"):
            os.environ.pop(name, None)
        context = multiprocessing.get_context("spawn")
        with ProcessPoolExecutor(1, context, _forget_start_method) as pool:
            return pool.submit(function, *args, **kwargs).result()


def report(row, path=None):
    """Print a result as one line of JSON, and append it to `path`."""
    row = {key: float(f"{x:.4g}") if isinstance(x, float) else x for key, x in row.items()}
    print(json.dumps(row), flush=True)
    if path:
        with open(path, "a") as file:
            print(json.dumps(row), file=file)
