"""Choosing skeletons by pivoted Gram-Schmidt, and the sweeps through their coefficients.

A sketch has a column for each candidate, and is stored as strips of eight: (strip, row, lane). The
formula comes in as the address of a `template` function, so these loops compile only once.
`compiler` runs a copy of this file.
"""

import numpy as np
from numpy import ndarray

from pymc_pseudofermion.backends.simd.packs import (
    add_sums,
    add_to,
    call_compiled,
    dot,
    load,
    load_run,
    splat,
    store,
    store_run,
    zeros,
)
from pymc_pseudofermion.runtime.machine_code import cached_jit

# What is left of a sketch below this share of its norm is rounding.
ROUNDING = 2e-15
# A test must tell a gross error from none, for which two random sums of the samples are enough.
TEST_ROWS = 2

compiled = cached_jit(error_model="numpy", fastmath={"contract"})


@compiled
def whole(count: int) -> int:
    """Round up to whole vectors."""
    return (count + 7) & -8


@compiled
def room(size: int) -> ndarray:
    buffer = np.zeros(size + 16)
    start = (8 - np.intp(buffer.ctypes.data) // 8 % 8) % 8
    return buffer[start : start + size + 8]


@compiled
def project_out(
    sketch: ndarray, height: int, first: int, width: int, q: ndarray, row: ndarray, norms: ndarray
) -> None:
    """Take the direction q, shape (height, 1), out of the columns from `first` on."""
    ones = zeros(4) + 1.0
    for j in range(first, width, 8):
        total = zeros(4)
        for i in range(0, height, 4):
            total = total + load_run(sketch, j * height + 8 * i, 4) * splat(q, i, 4)
        overlap, total = dot(total, ones), zeros(4)
        for i in range(0, height, 4):
            left = load_run(sketch, j * height + 8 * i, 4) - overlap * splat(q, i, 4)
            store_run(sketch, j * height + 8 * i, left)
            total = total + left * left
        store(row, j, overlap)
        store(norms, j, dot(total, ones))


@compiled
def pivot_columns(
    sketch: ndarray, height: int, slots: ndarray, weights: ndarray, tolerance: float, spaces: tuple
) -> int:
    """Move columns to the front until they span the rest, and return their number."""
    triangle, norms, q = spaces
    n, width = len(slots), whole(len(slots))
    for j in range(0, width, 8):
        scale, total = load(weights, j, 1), zeros(1)
        for at in range(j * height, (j + 8) * height, 8):
            scaled = load(sketch, at, 1) * scale
            store(sketch, at, scaled)
            total = total + scaled * scaled
        store(norms, j, total)
    allowed = max(tolerance**2, ROUNDING**2 * norms[:n].sum())
    for k in range(n):
        pivot, largest, left = k, 0.0, 0.0
        for j in range(k, n):
            left += norms[j]
            if norms[j] > largest:
                pivot, largest = j, norms[j]
        # The sketch has lost k of its dimensions to the fit, and understates what is left.
        if not left * (height / (height - k)) ** 2 > allowed:
            return k
        here, there = (k & -8) * height + (k & 7), (pivot & -8) * height + (pivot & 7)
        unit = 1 / np.sqrt(largest)
        for i in range(height):
            chosen = sketch[there + 8 * i]
            sketch[there + 8 * i], sketch[here + 8 * i] = sketch[here + 8 * i], chosen
            q[i, 0] = unit * chosen
        for at in range(0, k * width, width):
            triangle[at + k], triangle[at + pivot] = triangle[at + pivot], triangle[at + k]
        slots[k], slots[pivot] = slots[pivot], slots[k]
        weights[k], weights[pivot] = weights[pivot], weights[k]
        project_out(sketch, height, k & -8, width, q, triangle[k * width :], norms)
    return n


@compiled
def interpolate(triangle: ndarray, n: int, rank: int, weights: ndarray, out: ndarray) -> None:
    """Write the rest in terms of the skeleton, whose weights grow by what they now stand for."""
    width, rest = whole(n), whole(n - rank)
    for i in range(rank):
        for j in range(rest):
            out[i * rest + j] = triangle[i * width + rank + j] if rank + j < n else 0.0
    for k in range(rank - 1, -1, -1):
        inverse, squares, total = 1 / triangle[k * width + k], zeros(1), np.ones(1)
        for j in range(0, rest, 8):
            solved = load(out, k * rest + j, 1) * inverse
            for i in range(k):
                add_to(out, i * rest + j, solved * -triangle[i * width + k])
            squares = squares + solved * solved
            store(out, k * rest + j, solved * weights[k] / load(weights, rank + j, 1))
        add_sums(total, 0, squares)
        weights[k] *= np.sqrt(total[0])


@compiled
def sketch_room(inputs: tuple, first_sample: ndarray, height: int, width: int) -> tuple:
    """Return the spaces in which `draw_sketch` works. The first is the sketch."""
    n_features, n_parts, most = inputs[0].shape[1], len(inputs[2]), np.diff(first_sample).max()
    own, far = room(n_features * width), room(n_features * most)
    return room(height * width), own, far, room(n_parts * most), np.zeros(3)


@compiled
def draw_sketch(
    address: int,
    inputs: tuple,
    samples: tuple,
    index: int,
    slots: ndarray,
    height: int,
    spaces: tuple,
) -> None:
    """Sketch the far entries of one node's candidates, at all of the θ in `inputs` together."""
    (features, scalars, mixing, point_of), (sketch, own, far, far_weights, sizes) = inputs, spaces
    first, last_sign = samples[0][index], mixing.shape[1] - 1
    n, width, count = len(slots), whole(len(slots)), samples[0][index + 1] - first
    sketch[: height * width], sizes[0], sizes[1] = 0.0, height, width
    for t in range(len(features)):
        for f in range(features.shape[1]):
            for j in range(width):
                own[f * width + j] = features[t, f, point_of[slots[min(j, n - 1)]]]
            for s in range(count):
                far[f * count + s] = features[t, f, samples[1][first + s]]
        for part in range(len(mixing)):
            for s in range(count):
                sign = mixing[part, (t * count + s) & last_sign]
                far_weights[part * count + s] = samples[2][first + s] * sign
        sizes[2] = t * count % height
        call_compiled(address, count, (sizes, far, far_weights, own, scalars[t], sketch))


@compiled
def fit(
    address: int, inputs: tuple, samples: tuple, candidates: tuple, tolerance: float
) -> tuple[ndarray, ndarray]:
    """Fit some nodes' skeletons, and return their ranks and coefficients.

    Each node's candidates are reordered in place, with its skeleton first.
    """
    firsts, slots, weights = candidates
    counts, ranks = np.diff(firsts), np.zeros(len(firsts) - 1, np.int64)
    widest = whole(counts.max())
    sketching, own_weights = sketch_room(inputs, samples[0], widest + 8, widest), room(widest)
    spaces = room(widest * widest), room(widest), np.zeros((widest + 8, 1))
    coefficients, used = room(((counts + 8) ** 2 // 4).sum()), 0
    for index in range(len(counts)):
        n, start = counts[index], firsts[index]
        if not n or samples[0][index] == samples[0][index + 1]:
            continue
        chosen, height = slots[start : start + n], (n + 11) & -4
        draw_sketch(address, inputs, samples, index, chosen, height, sketching)
        for j in range(n + 8):
            own_weights[j] = weights[start + j] if j < n else 1.0
        rank = pivot_columns(sketching[0], height, chosen, own_weights, tolerance, spaces)
        interpolate(spaces[0], n, rank, own_weights, coefficients[used:])
        ranks[index], used = rank, used + rank * whole(n - rank)
        for j in range(n):
            weights[start + j] = own_weights[j]
    return ranks, coefficients[:used]


@compiled
def misfit(address: int, inputs: tuple, samples: tuple, batch: tuple, weights: ndarray) -> float:
    """Estimate the sum of squares of what these skeletons miss in their far entries."""
    firsts, slots, ranks, _, _, coefficients = batch
    widest, total, used = whole(np.diff(firsts).max()), 0.0, 0
    sketching, missed = sketch_room(inputs, samples[0], TEST_ROWS, widest), room(widest)
    for index in range(len(ranks)):
        chosen, rank = slots[firsts[index] : firsts[index + 1]], ranks[index]
        count, sketch = len(chosen) - rank, sketching[0]
        if not count:
            continue
        draw_sketch(address, inputs, samples, index, chosen, TEST_ROWS, sketching)
        for row in range(TEST_ROWS):
            for j in range(count):
                missed[j] = sketch[((rank + j) & -8) * TEST_ROWS + 8 * row + ((rank + j) & 7)]
            for i in range(rank):
                value = -sketch[(i & -8) * TEST_ROWS + 8 * row + (i & 7)]
                for j in range(0, count, 8):
                    add_to(missed, j, load(coefficients, used + i * whole(count) + j, 1) * value)
            for j in range(count):
                total += (missed[j] * weights[chosen[rank + j]]) ** 2
        used += rank * whole(count)
    return total


@compiled
def sweep_up(batch: tuple, vectors: ndarray) -> None:
    """Give each skeleton the values that stand for its candidates'; `vectors` is (C, slots)."""
    firsts, slots, ranks, _, targets, coefficients = batch
    rest_of, used = room(whole(np.diff(firsts).max())), 0
    for index in range(len(ranks)):
        start, rank, target = firsts[index], ranks[index], targets[index]
        count = firsts[index + 1] - start - rank
        rest = whole(count)
        for c in range(len(vectors) if rank else 0):
            for j in range(rest):
                rest_of[j] = vectors[c, slots[start + rank + j]] if j < count else 0.0
            for i in range(rank):
                total = zeros(1)
                for j in range(0, rest, 8):
                    total = total + load(coefficients, used + i * rest + j, 1) * load(rest_of, j, 1)
                vectors[c, target + i] = vectors[c, slots[start + i]]
                add_sums(vectors, c * vectors.shape[1] + target + i, total)
        used += rank * rest


@compiled
def sweep_down(batch: tuple, vectors: ndarray) -> None:
    """Add each skeleton's values to its candidates': the transpose of `sweep_up`."""
    firsts, slots, ranks, _, targets, coefficients = batch
    rest_of, used = room(whole(np.diff(firsts).max())), 0
    for index in range(len(ranks)):
        start, rank, target = firsts[index], ranks[index], targets[index]
        count = firsts[index + 1] - start - rank
        rest = whole(count)
        for c in range(len(vectors) if rank else 0):
            for j in range(0, rest, 8):
                store(rest_of, j, zeros(1))
            for i in range(rank):
                value = vectors[c, target + i]
                vectors[c, slots[start + i]] += value
                for j in range(0, rest, 8):
                    add_to(rest_of, j, load(coefficients, used + i * rest + j, 1) * value)
            for j in range(count):
                vectors[c, slots[start + rank + j]] += rest_of[j]
        used += rank * rest


@compiled
def add_units(
    source: ndarray, firsts: ndarray, out: ndarray, targets: ndarray, counts: ndarray
) -> None:
    """Add some units' values from their places in `source` to those in `out`."""
    for c in range(len(out)):
        for unit in range(len(counts)):
            here, there = c * source.shape[1] + firsts[unit], c * out.shape[1] + targets[unit]
            for j in range(0, counts[unit], 8):
                add_to(out, there + j, load(source, here + j, 1))
