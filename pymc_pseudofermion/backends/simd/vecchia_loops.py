"""Rows of the Vecchia factor of ``A - U Uᵀ`` and their gradient, one point in each vector lane.

A row of `sets` holds a point's neighbours and then the point; an unused slot repeats the point.
The formula comes in as the address of a `template` function, so these loops compile only once.
`compiler` runs a copy of this file.
"""

import numpy as np
from numba import njit
from numpy import ndarray

from pymc_pseudofermion.backends.simd.packs import (
    call_compiled,
    join,
    lane_sums,
    load,
    outer,
    over_sqrt,
    store,
    zeros,
)

# Keeps pivots positive under rounding. It changes the factor only, never the matrix A.
DIAGONAL_SCALE = 1 + 1e-10

compiled = njit(nogil=True, cache=True, error_model="numpy", fastmath={"contract"})


@compiled
def workspace(size: int) -> ndarray:
    buffer = np.zeros(size + 8)
    start = (8 - np.intp(buffer.ctypes.data) // 8 % 8) % 8
    return buffer[start : start + size]


@compiled
def subtract_low_rank(low_rank: ndarray, members: ndarray, sums: ndarray, matrix: ndarray) -> None:
    """Subtract U Uᵀ from the eight triangles, in 4 × 4 blocks that stay in registers."""
    size, rank = members.shape[0], low_rank.shape[1]
    by_entry, by_lane = sums.reshape(16, 64), sums.reshape(128, 8)
    for a in range(0, size, 4):
        a1, a2, a3 = min(a + 1, size - 1), min(a + 2, size - 1), min(a + 3, size - 1)
        for b in range(0, a + 1, 4):
            b1, b2, b3 = min(b + 1, size - 1), min(b + 2, size - 1), min(b + 3, size - 1)
            for lane in range(8):
                x0, x1 = members[a, lane] * rank, members[a1, lane] * rank
                x2, x3 = members[a2, lane] * rank, members[a3, lane] * rank
                y0, y1 = members[b, lane] * rank, members[b1, lane] * rank
                y2, y3 = members[b2, lane] * rank, members[b3, lane] * rank
                total = zeros(16)
                for c in range(0, rank, 8):
                    x = join(load(low_rank, x0 + c, 1), load(low_rank, x1 + c, 1))
                    x_ = join(load(low_rank, x2 + c, 1), load(low_rank, x3 + c, 1))
                    y = join(load(low_rank, y0 + c, 1), load(low_rank, y1 + c, 1))
                    y_ = join(load(low_rank, y2 + c, 1), load(low_rank, y3 + c, 1))
                    total = total + outer(join(x, x_), join(y, y_))
                store(by_entry, lane * 8, total)
            for row in range(a, min(a + 4, size)):
                for col in range(b, min(b + 4, row + 1)):
                    entry = lane_sums(load(by_lane, ((row - a) * 4 + col - b) * 64, 8))
                    at = (row * size + col) * 8
                    store(matrix, at, load(matrix, at, 1) - entry)


@compiled
def cholesky(size: int, matrix: ndarray) -> None:
    """Factor in place, with reciprocals on the diagonal. A negative pivot leaves NaN."""
    for b in range(size):
        pivot_row = b * size * 8
        pivot = load(matrix, pivot_row + b * 8, 1)
        for c in range(0, b * 8, 8):
            pivot = pivot - load(matrix, pivot_row + c, 1) * load(matrix, pivot_row + c, 1)
        scale = over_sqrt(1.0, pivot)
        store(matrix, pivot_row + b * 8, scale)
        for a in range(b + 1, size):
            row = a * size * 8
            entry = load(matrix, row + b * 8, 1)
            for c in range(0, b * 8, 8):
                entry = entry - load(matrix, row + c, 1) * load(matrix, pivot_row + c, 1)
            store(matrix, row + b * 8, entry * scale)


@compiled
def solve_transposed(size: int, matrix: ndarray, vector: ndarray) -> None:
    for a in range(size - 1, -1, -1):
        entry = load(vector, a * 8, 1) * load(matrix, (a * size + a) * 8, 1)
        store(vector, a * 8, entry)
        for b in range(a):
            above = load(vector, b * 8, 1) - entry * load(matrix, (a * size + b) * 8, 1)
            store(vector, b * 8, above)


@compiled
def factor_block(
    formula: int, inputs: tuple, sets: ndarray, members: ndarray, spaces: tuple
) -> None:
    """Leave in `spaces` the features and Cholesky factors of up to eight `sets`."""
    features, scalars, noise, low_rank = inputs
    local, matrix, sums = spaces
    size = sets.shape[1]
    for lane in range(8):
        for a in range(size):
            members[a, lane] = sets[min(lane, len(sets) - 1), a]
    for f in range(len(features)):
        for a in range(size):
            for lane in range(8):
                local[(f * size + a) * 8 + lane] = features[f, np.uintp(members[a, lane])]
    call_compiled(formula, size, (local, scalars, matrix))
    for a in range(size):
        for lane in range(8):
            at = (a * size + a) * 8 + lane
            matrix[at] = matrix[at] * DIAGONAL_SCALE + noise[members[a, lane]]
    if low_rank.shape[1]:
        subtract_low_rank(low_rank, members, sums, matrix)
    for lane in range(8):
        # Unused slots come first. They get a row of the identity, and so no weight.
        for a in range(size - 1):
            if members[a, lane] != members[size - 1, lane]:
                break
            for b in range(a, size):
                matrix[(b * size + a) * 8 + lane] = a == b
    cholesky(size, matrix)


@compiled
def add_rows(
    out: ndarray, i: int, scale: float, source: ndarray, rows: ndarray, weights: ndarray
) -> None:
    """Do ``out[i] += scale · weights @ source[rows]``."""
    rank = source.shape[1]
    for c in range(0, rank, 8):
        total = zeros(1)
        for a in range(len(rows)):
            total = total + weights[a] * load(source, rows[a] * rank + c, 1)
        store(out, i * rank + c, load(out, i * rank + c, 1) + scale * total)


@compiled
def factor_rows(formula: int, inputs: tuple, sets: ndarray, weights: ndarray, v: ndarray) -> None:
    """Fill the rows `weights` of W that belong to `sets`, and the same rows `v` of W U."""
    size, low_rank = sets.shape[1], inputs[3]
    spaces = workspace(len(inputs[0]) * size * 8), workspace(size * size * 8), workspace(1024)
    members, w = np.empty((size, 8), np.intp), workspace(size * 8)
    for start in range(0, len(sets), 8):
        factor_block(formula, inputs, sets[start : start + 8], members, spaces)
        w[:] = 0.0
        w[-8:] = 1.0
        solve_transposed(size, spaces[1], w)
        for i in range(start, min(start + 8, len(sets))):
            for a in range(size):
                weights[i, a] = w[a * 8 + i - start]
            v[i] = 0.0
            add_rows(v, i, 1.0, low_rank, sets[i], weights[i])


@compiled
def pull_back_cholesky(size: int, matrix: ndarray, w: ndarray, h: ndarray) -> None:
    """Given w̄ in `h`, leave ``h = ½ (w̄·w) w - R⁻¹ w̄`` there and R̄ = h wᵀ, folded, in `matrix`."""
    along = zeros(1)
    for a in range(size):
        entry = load(h, a * 8, 1)
        along = along + entry * load(w, a * 8, 1)
        for b in range(a):
            entry = entry - load(matrix, (a * size + b) * 8, 1) * load(h, b * 8, 1)
        store(h, a * 8, entry * load(matrix, (a * size + a) * 8, 1))
    solve_transposed(size, matrix, h)
    for a in range(size):
        w_a = load(w, a * 8, 1)
        h_a = 0.5 * along * w_a - load(h, a * 8, 1)
        store(h, a * 8, h_a)
        for b in range(a):
            store(matrix, (a * size + b) * 8, h_a * load(w, b * 8, 1) + w_a * load(h, b * 8, 1))
        store(matrix, (a * size + a) * 8, h_a * w_a * DIAGONAL_SCALE)


@compiled
def pull_back_rows(
    formulas: tuple, inputs: tuple, sets: ndarray, weights: ndarray, slopes: tuple, out: tuple
) -> None:
    """Carry the cotangents `slopes` of these rows of W and of W U back to the inputs.

    Adds to `out`. For `pull_back_low_rank`, it leaves h in place of W̄ and takes ``h @ U`` off V̄.
    """
    size, low_rank = sets.shape[1], inputs[3]
    rank = low_rank.shape[1]
    (d_weights, d_v), (d_features, d_scalars, d_noise) = slopes, out
    spaces = workspace(len(inputs[0]) * size * 8), workspace(size * size * 8), workspace(1024)
    local, matrix, sums = spaces
    members, d_local = np.empty((size, 8), np.intp), workspace(len(local))
    w, h, by_lane = workspace(size * 8), workspace(size * 8), sums.reshape(128, 8)
    for start in range(0, len(sets), 8):
        factor_block(formulas[0], inputs, sets[start : start + 8], members, spaces)
        count = min(8, len(sets) - start)
        for a in range(size):
            for lane in range(count):
                total = zeros(1)
                own, other = (start + lane) * rank, members[a, lane] * rank
                for c in range(0, rank, 8):
                    total = total + load(d_v, own + c, 1) * load(low_rank, other + c, 1)
                store(by_lane, lane * 8, total)
            store(h, a * 8, lane_sums(load(by_lane, 0, 8)))
            for lane in range(8):
                at = a * 8 + lane
                if lane < count and (a == size - 1 or members[a, lane] != members[-1, lane]):
                    w[at], h[at] = weights[start + lane, a], h[at] + d_weights[start + lane, a]
                else:
                    w[at], h[at] = 0.0, 0.0
        pull_back_cholesky(size, matrix, w, h)
        d_local[:] = 0.0
        call_compiled(formulas[1], size, (local, inputs[1], matrix, d_local, d_scalars))
        for lane in range(count):
            i = start + lane
            for a in range(size):
                j = np.uintp(members[a, lane])
                d_weights[i, a] = h[a * 8 + lane]
                d_noise[j] += h[a * 8 + lane] * w[a * 8 + lane]
                for f in range(len(d_features)):
                    d_features[f, j] += d_local[(f * size + a) * 8 + lane]
            add_rows(d_v, i, -1.0, low_rank, sets[i], d_weights[i])


@compiled
def pull_back_low_rank(
    starts: ndarray, rows: ndarray, entries: tuple, d_v: ndarray, v: ndarray, out: ndarray
) -> None:
    """Fill rows of ``Ū = Wᵀ V̄ - Hᵀ V``, from the entries of W and H sorted by column."""
    weights, h = entries
    for j in range(len(out)):
        first, last = starts[j], starts[j + 1]
        out[j] = 0.0
        add_rows(out, j, 1.0, d_v, rows[first:last], weights[first:last])
        add_rows(out, j, -1.0, v, rows[first:last], h[first:last])
