"""BLAS and LAPACK in place, on parts of row-major matrices, without the GIL.

SciPy's Python wrappers would copy such parts, and would keep other threads waiting.
"""

import ctypes
from collections.abc import Callable
from functools import cache

import numpy as np
from numba.extending import get_cython_function_address

Argument = np.ndarray | bytes | int | float | ctypes.c_int


@cache
def _routine(library: str, name: str) -> Callable[..., None]:
    address = get_cython_function_address(f"scipy.linalg.cython_{library}", name)
    return ctypes.CFUNCTYPE(None)(address)


def _pointers(argument: Argument) -> list[object]:
    """Pass a matrix as Fortran does its transpose: an address and the distance between rows."""
    if isinstance(argument, np.ndarray):
        assert argument.dtype == float and (argument.strides[-1] == 8 or argument.shape[-1] == 1)
        distance = max(argument.strides[0] // 8, argument.shape[-1]) if argument.ndim == 2 else 1
        return [ctypes.c_void_p(argument.ctypes.data), ctypes.byref(ctypes.c_int(distance))]
    if isinstance(argument, bytes):
        return [argument]
    if isinstance(argument, float):
        return [ctypes.byref(ctypes.c_double(argument))]
    return [ctypes.byref(ctypes.c_int(argument) if isinstance(argument, int) else argument)]


def _call(library: str, name: str, *arguments: Argument) -> None:
    _routine(library, name)(*(pointer for x in arguments for pointer in _pointers(x)))


def subtract_product(out: np.ndarray, left: np.ndarray, right: np.ndarray) -> None:
    """Do ``out -= left @ right.T``."""
    _call("blas", "dgemm", b"T", b"N", *out.shape[::-1], left.shape[1], -1.0, right, left, 1.0, out)


def factorise(matrix: np.ndarray) -> bool:
    """Replace the lower triangle by its Cholesky factor, and say whether there is one."""
    info = ctypes.c_int()
    _call("lapack", "dpotrf", b"U", len(matrix), matrix, info)
    return info.value == 0 and bool(np.isfinite(matrix.diagonal()).all())


def solve_rows(lower: np.ndarray, rows: np.ndarray, transposed: bool = False) -> None:
    """Multiply each of `rows`, shape (C, N), by the inverse of a triangle or of its transpose."""
    flag = b"N" if transposed else b"T"
    if len(rows) == 1:
        _call("blas", "dtrsv", b"U", flag, b"N", len(lower), lower, rows[0])
    else:
        _call("blas", "dtrsm", b"L", b"U", flag, b"N", *rows.shape[::-1], 1.0, lower, rows)
