"""Nested skeletons: for each node, a few of its points from which its far entries follow.

A leaf chooses among its points, and any other node among its children's skeletons. Each unit has
a run of *slots*, padded to whole vectors, in one long list whose first eight slots are blank.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from ...formula import Formula
from ...formula.arrays import evaluate
from ...runtime.threads import parallel_map
from ...systems import KernelValues
from ..simd.compiler import aligned
from ..simd.vector_math import LANES
from . import costs
from .compiler import skeleton_loops, sketcher
from .partition import Partition

# A power of two. The rows of a sketch take these random signs in turn.
_SIGNS = 2**13
# Samples beyond those for each candidate, for the far entries of a node with only a few.
_SPARE_SAMPLES = 64


class Precision(NamedTuple):
    """The share of the permitted error that a fit aims at, and its samples for each candidate."""

    error_share: float
    oversampling: int


class Batch(NamedTuple):
    """`nodes` of one height, whose candidates are ``slots[firsts[i]:firsts[i + 1]]``.

    The first ``ranks[i]`` of those are the skeleton, whose own slots start at ``targets[i]``. Its
    `coefficients` have a row for each, and a column for each other candidate.
    """

    firsts: np.ndarray
    slots: np.ndarray
    ranks: np.ndarray
    nodes: np.ndarray
    targets: np.ndarray
    coefficients: np.ndarray


@dataclass(frozen=True, eq=False)
class Skeletons:
    """Each unit's first slot and count, each slot's point, each point's slot, and the batches."""

    firsts: np.ndarray
    counts: np.ndarray
    point_of: np.ndarray
    slot_of: np.ndarray
    #: For each slot, the norm of what it stands for, with each point weighted by its precision.
    weights: np.ndarray
    levels: list[list[Batch]]
    #: The counted work of the fit, and of one product.
    fit_cost: float
    product_cost: float

    def lifted(self, block: np.ndarray, n_rows: int) -> np.ndarray:
        """Extend vectors of shape (C, N) to all slots, and with zeros to `n_rows` vectors."""
        vectors, sweep = aligned(n_rows, len(self.point_of)), skeleton_loops().sweep_up
        vectors.fill(0.0)
        for vector, row in zip(vectors, block, strict=False):
            vector[self.slot_of] = row
        for level in self.levels:
            parallel_map(lambda batch: sweep(tuple(batch), vectors[: len(block)]), level)
        return vectors

    def lowered(self, vectors: np.ndarray) -> np.ndarray:
        """Apply the transpose of `lifted`, which overwrites `vectors`."""
        sweep = skeleton_loops().sweep_down
        for level in reversed(self.levels):
            parallel_map(lambda batch: sweep(tuple(batch), vectors), level)
        return vectors.take(self.slot_of, axis=1)


def whole_vectors(counts: np.ndarray) -> np.ndarray:
    return counts + -counts % LANES


def offsets(counts: np.ndarray) -> np.ndarray:
    """Return where runs of these lengths start, and then where the last ends."""
    return np.append(0, np.cumsum(counts))


def _ranges(firsts: np.ndarray, counts: np.ndarray) -> np.ndarray:
    return np.repeat(firsts - offsets(counts)[:-1], counts) + np.arange(counts.sum())


def _mixing(formula: Formula, covariance: KernelValues, order: np.ndarray | None) -> np.ndarray:
    """Return a sketch's random signs: for K alone or, given the tree's order, for its slopes too.

    Each slope is scaled to the size of K, on pairs of points at all distances.
    """
    scales = np.ones(1)
    if order is not None:
        (features, scalars, _), n = covariance, len(order)
        left = np.linspace(0, n - 1, 64).astype(int)[:, None]
        right = (left + 2 ** np.arange(n.bit_length())) % n
        pairs = features[:, order[left]], features[:, order[right]]
        outputs = evaluate(formula.gradient, *pairs, [*scalars, 1.0])
        sizes = np.sqrt([np.mean(np.square(output)) for output in outputs])
        scales = np.divide(sizes[0], sizes, out=np.ones_like(sizes), where=sizes > 0)
    return scales[:, None] * np.random.default_rng(0).choice([-1.0, 1.0], (len(scales), _SIGNS))


def sketch_inputs(
    formula: Formula, covariances: Sequence[KernelValues], order: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the features, scalars and signs of a sketch whose squares average those at each θ."""
    features, scalars, _ = zip(*covariances, strict=True)
    mixing = _mixing(formula, covariances[0], order) / math.sqrt(len(covariances))
    return np.array(features, order="C"), np.array(scalars, dtype=float), mixing


def least_noise(covariances: Sequence[KernelValues]) -> np.ndarray:
    return np.min([covariance.noise for covariance in covariances], axis=0)


class _Fit:
    """The skeletons as they grow, height by height."""

    def __init__(
        self,
        formula: Formula,
        covariances: Sequence[KernelValues],
        parts: Partition,
        with_slopes: bool,
    ) -> None:
        self._parts, tree, precisions = parts, parts.tree, 1 / least_noise(covariances)
        self._address = sketcher(formula, with_slopes).address
        self._masses = parts.masses(precisions)
        self._inputs = sketch_inputs(formula, covariances, tree.order if with_slopes else None)
        self.firsts, self.counts = np.zeros((2, 2 * len(tree.starts)), np.int64)
        self.point_of, self.weights = np.zeros(LANES, np.int64), np.zeros(LANES)
        self.slot_of, leaves = np.empty_like(tree.order), np.flatnonzero(tree.heights == 0)
        sizes, weights = (tree.stops - tree.starts)[leaves], np.sqrt(precisions[tree.order])
        self.slot_of[tree.order] = self._append(2 * leaves, sizes, tree.order, weights)

    def _append(
        self, units: np.ndarray, counts: np.ndarray, points: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        """Give these units slots, and return them."""
        starts = len(self.point_of) + offsets(whole_vectors(counts))
        self.firsts[units], self.counts[units] = starts[:-1], counts
        slots = _ranges(starts[:-1], counts)
        for array, values in ((self.point_of, points), (self.weights, weights)):
            array.resize(starts[-1], refcheck=False)
            array[slots] = values
        return slots

    def sources(self, nodes: np.ndarray) -> np.ndarray:
        """Return the units among which each node chooses, shape (nodes, 1 or 2)."""
        seconds = self._parts.tree.seconds[nodes]
        return np.column_stack([2 * nodes + 3, 2 * seconds + 1] if seconds[0] else [2 * nodes])

    def _fit_batch(
        self, tolerance: float, job: tuple[np.ndarray, np.ndarray]
    ) -> tuple[Batch, np.ndarray, np.ndarray]:
        """Also return the skeletons' points and weights. The batch's targets are left open."""
        nodes, quotas = job
        units = self.sources(nodes)
        firsts = offsets(self.counts[units].sum(axis=1))
        slots = _ranges(self.firsts[units].ravel(), self.counts[units].ravel())
        weights, samples = self.weights[slots], self._parts.samples(self._masses, nodes, quotas)
        inputs, candidates = (*self._inputs, self.point_of), (firsts, slots, weights)
        ranks, found = skeleton_loops().fit(self._address, inputs, samples, candidates, tolerance)
        coefficients = aligned(1, len(found))[0]
        coefficients[:] = found
        chosen = _ranges(firsts[:-1], ranks)
        batch = Batch(firsts, slots, ranks, nodes, nodes, coefficients)
        return batch, self.point_of[slots[chosen]], weights[chosen]

    def level(
        self, nodes: np.ndarray, quotas: np.ndarray, work: np.ndarray, tolerance: float
    ) -> list[Batch]:
        """Fit nodes of one height, each on so many samples and at about such a cost."""
        cuts = costs.even_cuts(work, costs.SMALLEST_BATCH)
        jobs = list(zip(np.split(nodes, cuts), np.split(quotas, cuts), strict=True))
        fitted = parallel_map(partial(self._fit_batch, tolerance), jobs)
        batches, points, weights = zip(*fitted, strict=True)
        ranks = np.concatenate([batch.ranks for batch in batches])
        self._append(2 * nodes + 1, ranks, np.concatenate(points), np.concatenate(weights))
        targets = np.split(self.firsts[2 * nodes + 1], cuts)
        return [x._replace(targets=starts) for x, starts in zip(batches, targets, strict=True)]


def fit_skeletons(
    formula: Formula,
    covariances: Sequence[KernelValues],
    parts: Partition,
    error: float,
    precision: Precision,
    budget: float,
    with_slopes: bool = False,
    n_matrices: int = 1,
) -> Skeletons | None:
    """Fit skeletons that aim to keep ``|D^-½ E D^-½|``, in Frobenius's norm, below `error`.

    E is the error of the matrix at any of these θ, and D the noise. Returns None as soon as it is
    clear that a product would cost more than `budget`, with its share of a fit for `n_matrices`.
    """
    fit, heights = _Fit(formula, covariances, parts, with_slopes), parts.tree.heights
    # Each node's error enters the matrix twice, and all nodes get equal shares.
    tolerance = error * precision.error_share / math.sqrt(2 * len(heights))
    levels: list[list[Batch]] = []
    fit_cost, stored = costs.FIT_PER_POINT * len(fit.slot_of), 0
    for height in range(heights[0] + 1):
        nodes = np.flatnonzero(heights == height)
        sizes = fit.counts[fit.sources(nodes)].sum(axis=1)
        quotas = (precision.oversampling * sizes + _SPARE_SAMPLES) * (sizes > 0)
        work = (
            costs.fit_cost(formula, sizes, quotas * len(covariances)) * parts.has_far_entries[nodes]
        )
        fit_cost += work.sum()
        product_cost = costs.product_cost(formula, parts.pairs, fit.counts, stored)
        if costs.with_share_of_fit(product_cost, fit_cost / n_matrices) > budget:
            return None
        levels.append(fit.level(nodes, quotas, work, tolerance))
        stored += sum(len(batch.coefficients) for batch in levels[-1])
    used = [level for level in levels if any(len(batch.slots) for batch in level)]
    return Skeletons(
        fit.firsts, fit.counts, fit.point_of, fit.slot_of, fit.weights, used, fit_cost, product_cost
    )
