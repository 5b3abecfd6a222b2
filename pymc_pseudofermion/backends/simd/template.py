"""The loops around a formula. `compiler` copies this file for each formula, with its numbers.

Feature arrays have shape (F, n) and `scalars` has shape (P, 1). Along an axis that is vectorised,
n is a multiple of 8. A tile is (row start, row stop, column start, column stop, halved). It covers
only the columns left of a row's diagonal 8 × 8 block, unless it is `halved`: then it is that block.
"""

from numba import carray
from numba.types import CPointer
from numpy import empty, ndarray

from pymc_pseudofermion.backends.simd.lockstep import lockstep_intrinsics
from pymc_pseudofermion.backends.simd.packs import (
    add_sums,
    add_to,
    dot,
    formula_intrinsic,
    join,
    load,
    prefetch,
    splat,
    store,
    store_run,
    zeros,
)
from pymc_pseudofermion.runtime.machine_code import cached_jit

# Replaced by the compiler: the programs, then the numbers of features, scalars and vectors.
SHAPE, VALUE, GRADIENT, F, P, C = "[[], []]", "[[], []]", "[[], []]", 1, 1, 1

# Square roots in flight take up registers, and leave room for fewer rows.
ROWS = 2 if "sqrt" in SHAPE else 4
# Kept entries are asked for a page ahead, as a processor does not look beyond its own.
AHEAD = 512
splat_rows, roots, shapes = lockstep_intrinsics(SHAPE, ROWS, F)
kernel = formula_intrinsic(VALUE, [1])
kernel_slopes = formula_intrinsic(GRADIENT, [1, F, F, P])
compiled = cached_jit(error_model="numpy")


@compiled
def symmetric_product(
    features: ndarray,
    scalars: ndarray,
    vectors: ndarray,
    tiles: ndarray,
    kept: ndarray,
    replay: bool,
    out: ndarray,
) -> None:
    """Add these tiles' share of ``vectors @ K``, without its amplitude, to `out`; both are (C, n).

    Unless `kept` is empty, the entries of K are written to it or, with `replay`, read from it.
    """
    p, at = splat(scalars, 0, P), 0
    if not len(tiles):
        return
    strip = kept if len(kept) else empty(4 * (tiles[:, 3] - tiles[:, 2]).max())
    for t in range(len(tiles)):
        share, first = 0.5 if tiles[t, 4] else 1.0, tiles[t, 2]
        # Four rows at a time share the column's loads and stores.
        for i in range(tiles[t, 0], tiles[t, 1], 4):
            stop = tiles[t, 3] if tiles[t, 4] else min(tiles[t, 3], i & -8)
            at = at if len(kept) else 0
            # The formula has a loop of its own, in which all registers are free for it.
            for row in range(0, 0 if replay or stop == first else 4, ROWS):
                rows = splat_rows(features, i + row)
                ahead = roots(rows, load(features, first, F), p)
                for j in range(first, stop, 8):
                    known, ahead = ahead, roots(rows, load(features, min(j + 8, stop - 8), F), p)
                    values = shapes(rows, load(features, j, F), p, known)
                    store_run(strip, at + 4 * (j - first) + 8 * row, values)
            v0, sum0 = splat(vectors, i, C) * share, zeros(C)
            v1, sum1 = splat(vectors, i + 1, C) * share, zeros(C)
            v2, sum2 = splat(vectors, i + 2, C) * share, zeros(C)
            v3, sum3 = splat(vectors, i + 3, C) * share, zeros(C)
            for j in range(first, stop, 8):
                k0, k1 = load(strip, at, 1), load(strip, at + 8, 1)
                k2, k3 = load(strip, at + 16, 1), load(strip, at + 24, 1)
                v, at = load(vectors, j, C), at + 32
                for line in range(0, 32, 8):
                    prefetch(strip, at + AHEAD + line)
                sum0, sum1, sum2, sum3 = sum0 + k0 * v, sum1 + k1 * v, sum2 + k2 * v, sum3 + k3 * v
                store(out, j, load(out, j, C) + k0 * v0 + k1 * v1 + k2 * v2 + k3 * v3)
            add_sums(out, i, sum0 * share)
            add_sums(out, i + 1, sum1 * share)
            add_sums(out, i + 2, sum2 * share)
            add_sums(out, i + 3, sum3 * share)


@compiled
def symmetric_form(
    features: ndarray,
    scalars: ndarray,
    vectors: ndarray,
    weighted: ndarray,
    tiles: ndarray,
    d_features: ndarray,
    totals: ndarray,
) -> None:
    """Add these tiles' share of ``Σ_c weighted_cᵀ K vectors_c`` and of its gradient.

    `totals`, of shape (1 + P, 1), takes the value and then the gradient by the scalars.
    """
    p = splat(scalars, 0, P)
    for t in range(len(tiles)):
        share = 1.0 if tiles[t, 4] else 2.0
        total = join(zeros(1), zeros(P))
        for i in range(tiles[t, 0], tiles[t, 1], 2):
            u0, w0, d0 = splat(features, i, F), splat(weighted, i, C) * share, zeros(F)
            u1, w1, d1 = splat(features, i + 1, F), splat(weighted, i + 1, C) * share, zeros(F)
            stop = tiles[t, 3] if tiles[t, 4] else min(tiles[t, 3], i & -8)
            for j in range(tiles[t, 2], stop, 8):
                u, v = load(features, j, F), load(vectors, j, C)
                k0, left0, right0, d_p0 = kernel_slopes(u0, u, join(p, dot(w0, v)))
                k1, left1, right1, d_p1 = kernel_slopes(u1, u, join(p, dot(w1, v)))
                d0, d1 = d0 + left0, d1 + left1
                total = total + (join(k0, d_p0) + join(k1, d_p1))
                add_to(d_features, j, right0 + right1)
            add_sums(d_features, i, d0)
            add_sums(d_features, i + 1, d1)
        add_sums(totals, 0, total)


@compiled
def rectangle(left: ndarray, right: ndarray, scalars: ndarray, out: ndarray) -> None:
    """Fill the contiguous matrix `out` with K(left, right)."""
    p = splat(scalars, 0, P)
    n = right.shape[1]
    for i in range(left.shape[1]):
        u = splat(left, i, F)
        for j in range(0, n, 8):
            store(out, i * n + j, kernel(u, load(right, j, F), p)[0])


@compiled
def panels(features: ndarray, scalars: ndarray, out: ndarray, described: ndarray) -> None:
    """Fill some panels of the lower triangle of K; `panel_loops` has their layout."""
    p = splat(scalars, 0, P)
    for index in range(len(described)):
        offset, width = described[index, 0], 8 * described[index, 2]
        u = load(features, width - 8, F)
        for j in range(width):
            store(out, offset + 8 * j, kernel(u, splat(features, j, F), p)[0])


@compiled
def rectangle_gradient(
    left: ndarray,
    right: ndarray,
    scalars: ndarray,
    weights: ndarray,
    d_left: ndarray,
    d_right: ndarray,
    d_scalars: ndarray,
) -> None:
    """Add the gradient of ``Σ_ij weights_ij K(left, right)_ij``."""
    p, d_p = splat(scalars, 0, P), zeros(P)
    n = right.shape[1]
    for i in range(left.shape[1]):
        u, d_u = splat(left, i, F), zeros(F)
        for j in range(0, n, 8):
            slopes = kernel_slopes(u, load(right, j, F), join(p, load(weights, i * n + j, 1)))
            d_u, d_p = d_u + slopes[1], d_p + slopes[3]
            add_to(d_right, j, slopes[2])
        add_sums(d_left, i, d_u)
    add_sums(d_scalars, 0, d_p)


def lane_matrices(size: int, features_at: CPointer, scalars_at: CPointer, out_at: CPointer) -> None:
    """Fill the lower triangles (size, size, 8) of eight matrices, from features (F, size, 8)."""
    features, out = carray(features_at, (F, size * 8)), carray(out_at, size * size * 8)
    p = splat(carray(scalars_at, (P, 1)), 0, P)
    for a in range(size):
        u = load(features, a * 8, F)
        for b in range(a + 1):
            store(out, (a * size + b) * 8, kernel(u, load(features, b * 8, F), p)[0])


def lane_matrices_gradient(
    size: int,
    features_at: CPointer,
    scalars_at: CPointer,
    weights_at: CPointer,
    slopes_at: CPointer,
    d_scalars_at: CPointer,
) -> None:
    """Add the gradient of a weighted sum over the triangles of `lane_matrices`."""
    features, d_features = carray(features_at, (F, size * 8)), carray(slopes_at, (F, size * 8))
    weights = carray(weights_at, size * size * 8)
    p, d_p = splat(carray(scalars_at, (P, 1)), 0, P), zeros(P)
    for a in range(size):
        u, d_u = load(features, a * 8, F), zeros(F)
        for b in range(a + 1):
            weight = load(weights, (a * size + b) * 8, 1)
            slopes = kernel_slopes(u, load(features, b * 8, F), join(p, weight))
            d_u, d_p = d_u + slopes[1], d_p + slopes[3]
            add_to(d_features, b * 8, slopes[2])
        add_to(d_features, a * 8, d_u)
    add_sums(carray(d_scalars_at, (P, 1)), 0, d_p)
