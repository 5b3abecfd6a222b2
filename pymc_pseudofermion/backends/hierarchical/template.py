"""The loops around a formula. `compiler` copies this file, with imports from that formula's own.

A *strip* is one unit's rows of the matrix. The units in its columns are first gathered side by
side, as the loops are slow on narrow tiles. `strips` is ``(first pair, paired units, first slots,
counts)``, and `targets` has each unit's place in the output.
"""

import numpy as np
from numba import carray
from numba.types import CPointer
from numpy import ndarray

from pymc_pseudofermion.backends.simd.packs import (
    add_sums,
    add_to,
    join,
    load,
    outer,
    splat,
    store,
    store_run,
    zeros,
)
from pymc_pseudofermion.backends.simd.template import (
    C,
    F,
    P,
    compiled,
    kernel,
    kernel_slopes,
    symmetric_product,
)

# So many columns stay in the first-level cache.
TILE = 256
FC, PC, PARTS = F * C, P * C, 1 + 2 * F + P


@compiled
def gather(source: ndarray, strips: tuple, unit: int, local: ndarray) -> int:
    """Copy a strip's columns and then its rows. Return where the rows start."""
    first_pair, paired, firsts, counts = strips
    at = 0
    for row in range(len(source)):
        here, there, at = row * source.shape[1], row * local.shape[1], 0
        for pair in range(first_pair[unit], first_pair[unit + 1]):
            first, count = here + firsts[paired[pair]], counts[paired[pair]]
            for j in range(0, count, 8):
                store(local, there + at + j, load(source, first + j, 1))
            at += count
        # The first eight slots are blank, and fill the last vector.
        store(local, there + at, load(source, here, 1))
        at = (at + 7) & -8
        for j in range(0, counts[unit], 8):
            store(local, there + at + j, load(source, here + firsts[unit] + j, 1))
    return at


@compiled
def scatter(local: ndarray, strips: tuple, unit: int, targets: ndarray, out: ndarray) -> None:
    """Add `local` to the units that it was gathered from, and clear it. Padding gets any values."""
    first_pair, paired, _, counts = strips
    for row in range(len(local)):
        here, there, at = row * local.shape[1], row * out.shape[1], 0
        for pair in range(first_pair[unit], first_pair[unit + 1]):
            target, count = there + targets[paired[pair]], counts[paired[pair]]
            for j in range(0, count, 8):
                add_to(out, target + j, load(local, here + at + j, 1))
            at += count
        at = (at + 7) & -8
        for j in range(0, counts[unit], 8):
            add_to(out, there + targets[unit] + j, load(local, here + at + j, 1))
        for j in range(0, at + counts[unit], 8):
            store(local, here + j, zeros(1))


@compiled
def strip_products(
    inputs: tuple, strips: tuple, units: ndarray, targets: ndarray, spaces: tuple, out: ndarray
) -> None:
    """Add these strips' share of ``vectors @ K``, without its amplitude, in groups of C vectors."""
    (features, scalars, vectors), (own, values, sums, kept) = inputs, spaces
    tile = np.zeros((1, 5), np.int64)
    for unit in units:
        gather(features, strips, unit, own)
        width, count = gather(vectors, strips, unit, values), strips[3][unit]
        tile[0, 0], tile[0, 1] = width, width + ((count + 3) & -4)
        n_tiles = (width + TILE - 1) // TILE
        # A leaf's last tile is its own square.
        for t in range(n_tiles + 1 - unit % 2):
            if t < n_tiles:
                tile[0, 2], tile[0, 3] = width * t // n_tiles & -8, width * (t + 1) // n_tiles & -8
            else:
                tile[0, 2], tile[0, 3] = width, width + ((count + 7) & -8)
            tile[0, 4] = t == n_tiles
            for c in range(0, len(vectors), C):
                group, total = values[c : c + C], sums[c : c + C]
                symmetric_product(own, scalars, group, tile, kept, c > 0, total)
        scatter(sums, strips, unit, targets, out)


@compiled
def strip_slopes(
    inputs: tuple, strips: tuple, units: ndarray, targets: ndarray, spaces: tuple, out: ndarray
) -> ndarray:
    """Add these strips' share of each vector's product with K's slope by each feature.

    `out` has shape (F C, slots). Returns half the slopes of the vectors' forms by the scalars.
    """
    (features, scalars, vectors), (own, values, sums, _) = inputs, spaces
    p, totals = join(splat(scalars, 0, P), zeros(1) + 1.0), np.zeros((PC, 1))
    for unit in units:
        gather(features, strips, unit, own)
        width, count = gather(vectors, strips, unit, values), strips[3][unit]
        d_p = zeros(PC)
        for i in range(width, width + count):
            u, w, d_u = splat(own, i, F), splat(values, i, C), zeros(FC)
            for j in range(0, width + (0 if unit % 2 else count), 8):
                share = 1.0 if j < width else 0.5
                _, left, right, by_scalars = kernel_slopes(u, load(own, j, F), p)
                v = load(values, j, C) * share
                d_u, d_p = d_u + outer(left, v), d_p + outer(by_scalars, v * w)
                add_to(sums, j, outer(right, w * share))
            add_sums(sums, i, d_u)
        add_sums(totals, 0, d_p)
        scatter(sums, strips, unit, targets, out)
    return totals


def sketch_values(
    count: int,
    sizes_at: CPointer,
    samples_at: CPointer,
    weights_at: CPointer,
    candidates_at: CPointer,
    scalars_at: CPointer,
    out_at: CPointer,
) -> None:
    """Add the weighted rows of K(samples, candidates) to a sketch's fewer rows, in turn.

    The sizes are the sketch's height and width, and the row whose turn is first.
    """
    height, width, turn = int(sizes_at[0]), int(sizes_at[1]), int(sizes_at[2])
    samples, weights = carray(samples_at, (F, count)), carray(weights_at, (1, count))
    candidates, out = carray(candidates_at, (F, width)), carray(out_at, height * width)
    p = splat(carray(scalars_at, (P, 1)), 0, P)
    for j in range(0, width, 8):
        u = load(candidates, j, F)
        for first in range(-turn, count, height):
            for s in range(max(first, 0), min(first + height, count)):
                value = kernel(u, splat(samples, s, F), p)[0] * splat(weights, s, 1)
                add_to(out, j * height + 8 * (s - first), value)


def sketch_slopes(
    count: int,
    sizes_at: CPointer,
    samples_at: CPointer,
    weights_at: CPointer,
    candidates_at: CPointer,
    scalars_at: CPointer,
    out_at: CPointer,
) -> None:
    """Do as `sketch_values` with a row for each output of the formula's gradient."""
    height, width = int(sizes_at[0]), int(sizes_at[1])
    samples, weights = carray(samples_at, (F, count)), carray(weights_at, (PARTS, count))
    candidates, out = carray(candidates_at, (F, width)), carray(out_at, height * width)
    p, parts = join(splat(carray(scalars_at, (P, 1)), 0, P), zeros(1) + 1.0), np.empty(8 * PARTS)
    for j in range(0, width, 8):
        u, row = load(candidates, j, F), int(sizes_at[2])
        for s in range(count):
            value, left, right, by_scalars = kernel_slopes(u, splat(samples, s, F), p)
            store_run(parts, 0, join(join(value, left), join(right, by_scalars)))
            for part in range(PARTS):
                add_to(out, j * height + 8 * row, load(parts, 8 * part, 1) * weights[part, s])
                row = row + 1 if row + 1 < height else 0
