"""Write a module for each formula to the cache folder, where Numba caches its machine code."""

import hashlib
import importlib.util
import json
import re
import sys
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

import numba
import numpy as np
from filelock import FileLock

from ...formula import Formula
from ..cache import cache_folder
from .vector_math import LANES

_HERE = Path(__file__).parent


def load_cached(source: str) -> ModuleType:
    """Import `source` from a file that is named for it and for the intrinsics that it uses.

    Numba checks only a function's own file, so it would miss a change to the intrinsics.
    """
    intrinsics = b"".join(
        (_HERE / name).read_bytes() for name in ("packs.py", "lockstep.py", "vector_math.py")
    )
    name = "pseudofermion_" + hashlib.sha256(intrinsics + source.encode()).hexdigest()[:32]
    if name in sys.modules:
        return sys.modules[name]
    path = cache_folder() / f"{name}.py"
    with FileLock(path.with_name("sources.lock")):
        if not path.exists() or path.read_bytes() != source.encode():
            path.write_bytes(source.encode())
    spec = importlib.util.spec_from_file_location(name, path)
    assert spec is not None and spec.loader is not None
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


@cache
def loops(formula: Formula, n_vectors: int = 1) -> ModuleType:
    """Return `template` specialised to `formula`. Each function compiles on its first call."""
    programs = map(json.dumps, (formula.factored[1], formula.value, formula.gradient))
    numbers = (*programs, formula.n_features, formula.n_scalars, n_vectors)
    template = (_HERE / "template.py").read_text(encoding="utf-8")
    pattern = r"(?m)^(SHAPE, VALUE, GRADIENT, F, P, C = ).*$"
    return load_cached(re.sub(pattern, lambda match: match[1] + repr(numbers), template))


@cache
def vecchia_loops() -> ModuleType:
    """Return `vecchia_loops`, which serves every formula."""
    return load_cached((_HERE / "vecchia_loops.py").read_text(encoding="utf-8"))


@cache
def callback(formula: Formula, name: str) -> Any:
    """Compile a function of `template` for `call_compiled`, which takes its ``address``."""
    function = getattr(loops(formula), name)
    pointers = [numba.types.CPointer(numba.float64)] * (function.__code__.co_argcount - 1)
    signature = numba.void(numba.intp, *pointers)
    return numba.cfunc(signature, cache=True, error_model="numpy")(function)


def aligned(rows: int, columns: int) -> np.ndarray:
    """Allocate an array on a cache line, with `columns` rounded up to a multiple of 8."""
    size = rows * (columns + -columns % LANES)
    buffer = np.empty(size + LANES)
    start = -buffer.ctypes.data // 8 % LANES
    return buffer[start : start + size].reshape(rows, -1)


def padded(array: np.ndarray, repeat_last: bool = False) -> np.ndarray:
    """Copy a 2-D array into an `aligned` one, filling up with zeros or with its last column."""
    result, columns = aligned(*array.shape), array.shape[1]
    result[:, :columns] = array
    result[:, columns:] = array[:, -1:] if repeat_last else 0.0
    return result
