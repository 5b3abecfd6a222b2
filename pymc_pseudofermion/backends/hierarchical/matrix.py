"""K in compressed form: near pairs as they are, and far pairs between their skeletons."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ...formula import Formula
from ...runtime.threads import parallel_map
from ...systems import KernelValues
from ..simd.compiler import aligned, padded
from ..simd.products import MOST_FUSED, column
from ..simd.vector_math import LANES
from . import costs
from .compiler import skeleton_loops, strip_loops
from .skeletons import Skeletons, offsets, whole_vectors

# Vectors that share one evaluation of the entries. Each takes some 50 bytes for each point.
_MOST_AT_ONCE = 16


class _Run(NamedTuple):
    """Strips that lie together in space, so that they add to few units."""

    strips: np.ndarray
    touched: np.ndarray
    #: Where each of the touched units starts in the run's own output, and where that ends.
    starts: np.ndarray
    widest: int
    tallest: int


def _zeros(rows: int, columns: int) -> np.ndarray:
    result = aligned(rows, columns)
    result.fill(0.0)
    return result


class CompressedMatrix:
    """A symmetric matrix that is near K. Its results do not depend on the number of threads."""

    def __init__(
        self, formula: Formula, covariance: KernelValues, pairs: csr_array, skeletons: Skeletons
    ) -> None:
        self._formula, self.skeletons, counts = formula, skeletons, skeletons.counts
        self._features = padded(covariance.features.take(skeletons.point_of, axis=1))
        self._scalars = column(covariance.scalars)
        self._strips = pairs.indptr, pairs.indices, skeletons.firsts, counts
        entries, widths = costs.strip_entries(pairs, counts), pairs @ counts + counts + 3 * LANES
        units = np.flatnonzero(entries)
        cuts = costs.even_cuts(entries[units] * float(formula.cost), costs.SMALLEST_RUN)
        self._runs = []
        for strips in np.split(units, cuts):
            paired = pairs.indices[pairs.indptr[strips[0]] : pairs.indptr[strips[-1] + 1]]
            touched = np.union1d(strips, paired)
            starts = offsets(whole_vectors(counts[touched]))
            self._runs.append(
                _Run(strips, touched, starts, widths[strips].max(), counts[strips].max())
            )

    def _over_strips(
        self, loop: Callable[..., np.ndarray | None], vectors: np.ndarray, n_outputs: int
    ) -> tuple[np.ndarray, list[np.ndarray]]:
        """Return the loop's outputs at all slots, and what it returned for each run."""
        inputs, skeletons = (self._features, self._scalars, vectors), self.skeletons
        tile = strip_loops(self._formula).TILE + LANES if len(vectors) > MOST_FUSED else 0

        def work(run: _Run) -> tuple[np.ndarray, np.ndarray | None]:
            sizes = len(self._features), len(vectors), n_outputs
            kept = aligned(1, (run.tallest + LANES) * tile)[0]
            spaces = (*(_zeros(size, run.widest) for size in sizes), kept)
            targets, out = np.zeros_like(skeletons.firsts), _zeros(n_outputs, run.starts[-1])
            targets[run.touched] = run.starts[:-1]
            return out, loop(inputs, self._strips, run.strips, targets, spaces, out)

        total = _zeros(n_outputs, vectors.shape[1])
        outputs, results = zip(*parallel_map(work, self._runs), strict=True)
        for run, out in zip(self._runs, outputs, strict=True):
            places = skeletons.firsts[run.touched], skeletons.counts[run.touched]
            skeleton_loops().add_units(out, run.starts, total, *places)
        return total, list(results)

    def product(self, block: np.ndarray) -> np.ndarray:
        """Multiply each row of `block`, shape (C, N), by the matrix."""
        result = np.empty(block.shape)
        for start in range(0, len(block), _MOST_AT_ONCE):
            some = block[start : start + _MOST_AT_ONCE]
            group = min(len(some), MOST_FUSED)
            vectors = self.skeletons.lifted(some, len(some) + -len(some) % group)
            loop = strip_loops(self._formula, group).strip_products
            sums, _ = self._over_strips(loop, vectors, len(vectors))
            result[start : start + len(some)] = self.skeletons.lowered(sums[: len(some)])
        result *= self._scalars[self._formula.factored[0]].prod()
        return result

    def form_gradient(
        self, block: np.ndarray, weights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Differentiate ``Σ_c w_c z_cᵀ K z_c`` by features and scalars, on skeletons of slopes."""
        n_features = len(self._features)
        d_features, d_scalars = np.zeros((n_features, block.shape[1])), np.zeros(len(self._scalars))
        for start in range(0, len(block), MOST_FUSED):
            some, twice = block[start : start + MOST_FUSED], 2 * weights[start : start + MOST_FUSED]
            loop, count = strip_loops(self._formula, len(some)).strip_slopes, len(some)
            vectors = self.skeletons.lifted(some, count)
            sums, totals = self._over_strips(loop, vectors, n_features * count)
            slopes = self.skeletons.lowered(sums).reshape(n_features, count, -1)
            d_features += np.einsum("c,cn,fcn->fn", twice, some, slopes)
            d_scalars += np.sum(totals, axis=0).reshape(-1, count) @ twice
        return d_features, d_scalars
