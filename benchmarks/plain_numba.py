"""The product as an ordinary Numba loop, which the generated vector code has to beat.

It is given every chance: half the entries, fast math, all threads, and no amplitude in the loop.
Numba calls the C library's exp one number at a time, so there is also a polynomial in its place,
which LLVM can vectorise.
"""

import math

import numba
import numpy as np

_ROWS_AT_ONCE = 64
_COLUMNS_IN_CACHE = 1024
_TAYLOR = tuple(1 / math.factorial(power) for power in range(11, -1, -1))
fast = {"fastmath": True, "error_model": "numpy"}


@numba.njit(inline="always", **fast)
def libm_decay(x):
    return math.exp(-x)


@numba.njit(inline="always", **fast)
def polynomial_decay(x):
    x = min(x, 700.0)
    halvings = np.int32(x * (1 / math.log(2)) + 0.5)
    rest, total = halvings * math.log(2) - x, 0.0
    for coefficient in _TAYLOR:
        total = total * rest + coefficient
    return total * np.int64(np.int64(1023 - halvings) << 52).view(np.float64)


def plain_product(kernel, covariance, vector, polynomial):
    """Return a function that multiplies `vector`, of shape (1, N), by the matrix."""
    decay, is_matern = polynomial_decay if polynomial else libm_decay, kernel == "Matern32"

    @numba.njit(**fast)
    def row(x0, y0, v0, x, y, v, out):
        total = 0.0
        for j in range(len(x)):
            q = (x0 - x[j]) ** 2 + (y0 - y[j]) ** 2
            s = math.sqrt(q + 3e-12) if is_matern else q
            entry = (1 + s) * decay(s) if is_matern else decay(s)
            total += entry * v[j]
            out[j] += entry * v0
        return total

    @numba.njit(parallel=True, **fast)
    def product(x, y, v, n_threads):
        outs = np.zeros((n_threads, len(x)))
        for thread in numba.prange(n_threads):
            out = outs[thread]
            for top in range(thread * _ROWS_AT_ONCE, len(x), n_threads * _ROWS_AT_ONCE):
                for a in range(0, top + _ROWS_AT_ONCE, _COLUMNS_IN_CACHE):
                    for i in range(top, min(top + _ROWS_AT_ONCE, len(x))):
                        b = min(a + _COLUMNS_IN_CACHE, i)
                        total = row(x[i], y[i], v[i], x[a:b], y[a:b], v[a:b], out[a:b])
                        out[i] += total
        return outs.sum(axis=0) + v

    (x, y), [amplitude], noise = np.ascontiguousarray(covariance.features), *covariance[1:]
    return lambda: amplitude * product(x, y, vector[0], numba.get_num_threads()) + noise * vector
