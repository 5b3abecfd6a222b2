"""Cholesky's method on panels: eight rows of a matrix, one in each vector lane.

A panel is a run of 8 × 8 blocks, each stored by columns. It is described by (offset, first, stop):
its blocks first to stop exist, and block q begins at ``offset + 64 q`` in a flat array. That is
the order in which BLAS would copy a matrix before each product. Up to a thousand points, such
copies and slow triangular solves take a third of its time. `compiler` runs a copy of this file.
"""

import math

from llvmlite.binding import get_host_cpu_features
from numpy import ndarray

from pymc_pseudofermion.backends.simd.packs import (
    add_sums,
    dot,
    load,
    load_run,
    splat,
    store,
    zeros,
)
from pymc_pseudofermion.runtime.machine_code import cached_jit

# Eight sums hide the latency of a multiply-add. Without AVX-512, each vector is two of them.
COLUMNS = 8 if get_host_cpu_features().get("avx512f") else 4
# So many blocks of two panels stay in the first-level cache.
DEPTH = 16

compiled = cached_jit(error_model="numpy", fastmath={"contract"})
inlined = cached_jit(error_model="numpy", fastmath={"contract"}, forceinline=True)


@inlined
def offset_of(panel: int) -> int:
    """Return the offset of a panel in a lower triangle."""
    return 32 * panel * (panel + 1)


@inlined
def subtract_product(
    out: ndarray, at: int, left: ndarray, i: int, right: ndarray, j: int, count: int
) -> None:
    """Take `count` blocks from flat offsets i and j, and subtract ``right @ left.T`` from `out`.

    That array has two axes, and `at` is the flat offset of the first of 8 × 8 entries in it.
    """
    for c in range(0, 8 if count > 0 else 0, COLUMNS):
        sums, where = zeros(COLUMNS), at + c * out.shape[1]
        for k in range(0, 64 * count, 16):
            sums = sums + load(left, i + k, 1) * splat(right, j + k + c, COLUMNS)
            sums = sums + load(left, i + k + 8, 1) * splat(right, j + k + 8 + c, COLUMNS)
        store(out, where, load(out, where, COLUMNS) - sums)


@inlined
def divide(rows: ndarray, at: int, lower: ndarray, diagonal: int, is_diagonal: bool) -> None:
    """Solve one block against a diagonal one or, if it is that block, factorise it."""
    for c in range(8):
        column = load(rows, at + 8 * c, 1)
        for k in range(c):
            column = column - load(rows, at + 8 * k, 1) * lower[diagonal + 8 * k + c]
        if is_diagonal:
            store(rows, at + 8 * c, column)
            column = column / math.sqrt(rows[at + 9 * c])
        else:
            column = column * (1 / lower[diagonal + 9 * c])
        store(rows, at + 8 * c, column)


@compiled
def substitute(
    lower: ndarray, rows: ndarray, panels: ndarray, first: int, stop: int, is_factor: bool
) -> None:
    """Turn blocks `first` to `stop` of some `panels` of R into those of ``R L⁻ᵀ``.

    Their earlier blocks must be done. With `is_factor`, `rows` is `lower`, so A becomes L.
    """
    out = rows.reshape(-1, 8)
    for start in range(panels[0, 1], stop, DEPTH):
        end = min(start + DEPTH, stop)
        for q in range(max(first, start), stop):
            for index in range(len(panels)):
                offset, begin = panels[index, 0], max(start, panels[index, 1])
                if not panels[index, 1] <= q < panels[index, 2]:
                    continue
                at, row = offset + 64 * q, offset_of(q)
                i, j = offset + 64 * begin, row + 64 * begin
                subtract_product(out, at, rows, i, lower, j, min(end, q) - begin)
                if q < end:
                    divide(rows, at, lower, row + 64 * q, is_factor and offset == row)


@compiled
def slopes_by_entries(rows: ndarray, panels: ndarray, solution: ndarray, out: ndarray) -> None:
    """Fill `out` with the first rows of ``solution solutionᵀ - U Uᵀ``, folded above the diagonal.

    `panels` are the last ones of the upper triangle U. Folding halves the blocks on the diagonal
    and leaves zeros below them.
    """
    for r in range(len(out)):
        for c in range(0, out.shape[1], 8):
            share = solution[r] if c >= r & -8 else 0.0
            store(out, r * out.shape[1] + c, load(solution, c, 1) * share)
    stop, height = panels[0, 2], len(out) // 8
    for start in range(panels[0, 1], stop, DEPTH):
        end = min(start + DEPTH, stop)
        for p in range(end - panels[0, 1]):
            begin = max(start, panels[p, 1])
            for q in range(min(height, p + 1)):
                i, j = panels[p, 0] + 64 * begin, panels[q, 0] + 64 * begin
                subtract_product(out, 8 * (q * out.shape[1] + p), rows, i, rows, j, end - begin)
    for q in range(height):
        at = 8 * q * (out.shape[1] + 1)
        store(out, at, load(out, at, 8) * 0.5)


@compiled
def solve(lower: ndarray, x: ndarray) -> None:
    """Multiply a vector by L⁻¹, in place."""
    for p in range(len(x) // 8):
        row, rest = offset_of(p), load(x, 8 * p, 1)
        for q in range(p):
            rest = rest - dot(load_run(lower, row + 64 * q, 8), splat(x, 8 * q, 8))
        store(x, 8 * p, rest)
        for c in range(8):
            x[8 * p + c] /= lower[row + 64 * p + 9 * c]
            for r in range(c + 1, 8):
                x[8 * p + r] -= lower[row + 64 * p + 8 * c + r] * x[8 * p + c]


@compiled
def solve_transposed(lower: ndarray, x: ndarray) -> None:
    """Multiply a vector by L⁻ᵀ, in place."""
    for p in range(len(x) // 8 - 1, -1, -1):
        row = offset_of(p)
        for c in range(7, -1, -1):
            for r in range(c + 1, 8):
                x[8 * p + c] -= lower[row + 64 * p + 8 * c + r] * x[8 * p + r]
            x[8 * p + c] /= lower[row + 64 * p + 9 * c]
        known = load(x, 8 * p, 1) * -1.0
        for q in range(p):
            add_sums(x, 8 * q, load_run(lower, row + 64 * q, 8) * known)
