"""Rows of the Vecchia factor of ``A - U Uᵀ`` and their gradient, one point in each vector lane.

A row of `sets` holds a point's neighbours and then the point; an unused slot repeats the point.
The formula comes in as the address of a `template` function, so these loops compile only once.
`compiler` runs a copy of this file.
"""

import numpy as np
from numpy import ndarray

from pymc_pseudofermion.backends.simd.packs import (
    add_to,
    call_compiled,
    dot,
    join,
    load,
    load_run,
    outer,
    over_sqrt,
    store,
    store_run,
    transpose,
    zeros,
)
from pymc_pseudofermion.runtime.machine_code import cached_jit

# Keeps pivots positive under rounding. It changes the factor only, never the matrix A.
DIAGONAL_SCALE = 1 + 1e-12
# Columns of U at a time, so that a panel stays in cache.
PANEL = 64

compiled = cached_jit(error_model="numpy", fastmath={"contract"})


@compiled
def workspace(size: int) -> ndarray:
    buffer = np.zeros(size + 8)
    start = (8 - np.intp(buffer.ctypes.data) // 8 % 8) % 8
    return buffer[start : start + size]


@compiled
def workspaces(n_features: int, size: int) -> tuple:
    """Make room for eight sets' features, their matrices, a panel of U, and sixteen vectors."""
    panel = workspace((size + 3) // 4 * PANEL * 32).reshape(-1, 32)
    return workspace(n_features * size * 8), workspace(size * size * 8), panel, workspace(128)


@compiled
def fill_panel(low_rank: ndarray, members: ndarray, first: int, width: int, panel: ndarray) -> None:
    """Copy some columns of the members' rows of U to ``panel[a // 4, column, a % 4, lane]``."""
    rank = low_rank.shape[1]
    for a in range(len(members)):
        for c in range(first, first + width, 8):
            x0 = load(low_rank, members[a, 0] * rank + c, 1)
            x1 = join(x0, load(low_rank, members[a, 1] * rank + c, 1))
            x2 = join(x1, load(low_rank, members[a, 2] * rank + c, 1))
            x3 = join(x2, load(low_rank, members[a, 3] * rank + c, 1))
            x4 = join(x3, load(low_rank, members[a, 4] * rank + c, 1))
            x5 = join(x4, load(low_rank, members[a, 5] * rank + c, 1))
            x6 = join(x5, load(low_rank, members[a, 6] * rank + c, 1))
            x7 = join(x6, load(low_rank, members[a, 7] * rank + c, 1))
            store(panel, ((a >> 2) * width + c - first) * 32 + (a & 3) * 8, transpose(x7))


@compiled
def subtract_low_rank(low_rank: ndarray, members: ndarray, spaces: tuple) -> None:
    """Subtract U Uᵀ from the eight triangles, in 4 × 4 blocks that stay in registers."""
    _, matrix, panel, sums = spaces
    size, rank = len(members), low_rank.shape[1]
    for first in range(0, rank, PANEL):
        width = min(PANEL, rank - first)
        fill_panel(low_rank, members, first, width, panel)
        for a in range(0, size, 4):
            for b in range(0, a + 1, 4):
                total = zeros(16)
                for c in range(0, width * 32, 32):
                    x = load_run(panel, a * width * 8 + c, 4)
                    total = total + outer(x, load_run(panel, b * width * 8 + c, 4))
                store_run(sums, 0, total)
                for row in range(min(4, size - a)):
                    at = ((a + row) * size + b) * 8
                    # In the last block, the surplus columns would run into the next row.
                    if b + 4 <= size:
                        store_run(matrix, at, load_run(matrix, at, 4) - load_run(sums, row * 32, 4))
                    else:
                        for c in range(0, (size - b) * 8, 8):
                            add_to(matrix, at + c, -1.0 * load(sums, row * 32 + c, 1))


@compiled
def cholesky(size: int, matrix: ndarray) -> None:
    """Factor in place, with reciprocals on the diagonal. A negative pivot leaves NaN."""
    width = size * 8
    for b in range(size):
        top, column = b * width, b * 8
        # Four rows at a time share the loads of row b. The first of all is row b, the pivot's.
        for a in range(b, size, 4):
            r0, r1 = a * width, min(a + 1, size - 1) * width
            r2, r3 = min(a + 2, size - 1) * width, min(a + 3, size - 1) * width
            e0, e1 = load(matrix, r0 + column, 1), load(matrix, r1 + column, 1)
            e2, e3 = load(matrix, r2 + column, 1), load(matrix, r3 + column, 1)
            for c in range(0, column, 8):
                x = load(matrix, top + c, 1)
                e0, e1 = e0 - x * load(matrix, r0 + c, 1), e1 - x * load(matrix, r1 + c, 1)
                e2, e3 = e2 - x * load(matrix, r2 + c, 1), e3 - x * load(matrix, r3 + c, 1)
            scale = over_sqrt(1.0, e0) if a == b else load(matrix, top + column, 1)
            store(matrix, r3 + column, e3 * scale)
            store(matrix, r2 + column, e2 * scale)
            store(matrix, r1 + column, e1 * scale)
            store(matrix, r0 + column, scale if a == b else e0 * scale)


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
    local, matrix = spaces[:2]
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
        subtract_low_rank(low_rank, members, spaces)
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
    for c in range(0, rank - 31, 32):
        wide = zeros(4)
        for a in range(len(rows)):
            wide = wide + weights[a] * load_run(source, rows[a] * rank + c, 4)
        store_run(out, i * rank + c, load_run(out, i * rank + c, 4) + scale * wide)
    for c in range(rank & -32, rank, 8):
        total = zeros(1)
        for a in range(len(rows)):
            total = total + weights[a] * load(source, rows[a] * rank + c, 1)
        add_to(out, i * rank + c, scale * total)


@compiled
def factor_rows(formula: int, inputs: tuple, sets: ndarray, weights: ndarray, v: ndarray) -> None:
    """Fill the rows `weights` of W that belong to `sets`, and the same rows `v` of W U."""
    size, low_rank = sets.shape[1], inputs[3]
    spaces = workspaces(len(inputs[0]), size)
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
    spaces = workspaces(len(inputs[0]), size)
    local, matrix, _, sums = spaces
    members, d_local = np.empty((size, 8), np.intp), workspace(len(local))
    w, h = workspace(size * 8), workspace(size * 8)
    for start in range(0, len(sets), 8):
        factor_block(formulas[0], inputs, sets[start : start + 8], members, spaces)
        count = min(8, len(sets) - start)
        for a in range(size):
            for lane in range(count):
                total = zeros(1)
                own, other = (start + lane) * rank, members[a, lane] * rank
                for c in range(0, rank, 8):
                    total = total + load(d_v, own + c, 1) * load(low_rank, other + c, 1)
                store(sums, lane * 8, total)
            store(h, a * 8, dot(transpose(load_run(sums, 0, 8)), zeros(8) + 1.0))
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
