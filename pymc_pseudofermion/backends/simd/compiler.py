"""Make a module for each formula, whose machine code is kept in the cache folder."""

import ctypes
import hashlib
import importlib.abc
import importlib.util
import json
import linecache
import re
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import FunctionType, ModuleType

import numba
import numpy as np
from numba.core.ccallback import CFunc

from ...formula import Formula
from ...runtime.cache import cache_folder
from ...runtime.files import read_trusted, replace_file
from ...runtime.machine_code import cached_cfunc
from .vector_math import LANES

_HERE = Path(__file__).parent


class _TextLoader(importlib.abc.SourceLoader):
    """Imports a text from memory. Its file is a copy for people and debuggers to read."""

    def __init__(self, source: str, path: Path) -> None:
        self._source, self._path = source.encode(), path
        # Numba reads a function's text through this, which then never looks at the copy.
        linecache.cache[str(path)] = len(source), None, source.splitlines(True), str(path)
        with suppress(OSError):
            if read_trusted(path) == self._source:
                return
        with suppress(OSError):
            path.parent.mkdir(parents=True, exist_ok=True)
            replace_file(path, self._source)

    def get_filename(self, fullname: str) -> str:
        return str(self._path)

    def get_data(self, path: str) -> bytes:
        return self._source


def load_cached(source: str) -> ModuleType:
    """Import `source` as a module that is named for it and for the intrinsics that it uses.

    Numba checks only a function's own module, so it would miss a change to the intrinsics.
    """
    intrinsics = b"".join(
        (_HERE / name).read_bytes() for name in ("packs.py", "lockstep.py", "vector_math.py")
    )
    name = "pseudofermion_" + hashlib.sha256(intrinsics + source.encode()).hexdigest()[:32]
    if name in sys.modules:
        return sys.modules[name]
    spec = importlib.util.spec_from_loader(name, _TextLoader(source, cache_folder() / f"{name}.py"))
    assert spec is not None and spec.loader is not None
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    # Only now, so that another thread never finds half a module.
    return sys.modules.setdefault(name, module)


@cache
def loops(formula: Formula, n_vectors: int = 1) -> ModuleType:
    """Return `template` specialised to `formula`. Each function compiles on its first call."""
    programs = map(json.dumps, (formula.factored[1], formula.value, formula.gradient))
    numbers = (*programs, formula.n_features, formula.n_scalars, n_vectors)
    template = (_HERE / "template.py").read_text(encoding="utf-8")
    pattern = r"(?m)^(SHAPE, VALUE, GRADIENT, F, P, C = ).*$"
    return load_cached(re.sub(pattern, lambda match: match[1] + repr(numbers), template))


@cache
def shared_loops(name: str) -> ModuleType:
    """Return `vecchia_loops` or `panel_loops`, which serve every formula."""
    return load_cached((_HERE / f"{name}.py").read_text(encoding="utf-8"))


def as_callback(function: FunctionType) -> CFunc:
    """Compile a function of a size and pointers for `call_compiled`, which takes its address."""
    pointers = [numba.types.CPointer(numba.float64)] * (function.__code__.co_argcount - 1)
    return cached_cfunc(function, (numba.intp, *pointers))


@cache
def callback(formula: Formula, name: str) -> CFunc:
    """Return a function of `template` as a callback."""
    return as_callback(getattr(loops(formula), name))


def aligned(rows: int, columns: int) -> np.ndarray:
    """Allocate an array on a cache line, with `columns` rounded up to a multiple of 8."""
    size = rows * (columns + -columns % LANES)
    buffer = np.empty(size + LANES)
    # This is several times as fast as `buffer.ctypes`, which shows at small N.
    start = -ctypes.addressof(ctypes.c_char.from_buffer(buffer.data)) // 8 % LANES
    return buffer[start : start + size].reshape(rows, -1)


def padded(array: np.ndarray, repeat_last: bool = False) -> np.ndarray:
    """Copy a 2-D array into an `aligned` one, filling up with zeros or with its last column."""
    result, columns = aligned(*array.shape), array.shape[1]
    result[:, :columns] = array
    result[:, columns:] = array[:, -1:] if repeat_last else 0.0
    return result
