"""A compressed matrix's error, from its product with two random vectors and the exact one.

The error is ``|D^-½ E D^-½|`` in Frobenius's norm, where D is the noise.
"""

import numpy as np

from ...formula import Formula
from ...formula.distances import distances
from ...runtime.threads import parallel_map
from ...systems import KernelValues
from ..simd.products import SimdOperator, rectangle
from .matrix import CompressedMatrix

# So many entries of the exact rows stay in the second-level cache.
_ENTRIES_AT_ONCE = 2**16
# A distance that is stretched more than this against the tree's links points along thin strips.
_MOST_DISTORTION = 10.0


def _stretch(source: np.ndarray, target: np.ndarray) -> float:
    """Return the norm of the linear map between two sets of centred points, if there is one."""
    mapping = np.linalg.lstsq(source, target)[0]
    is_linear = np.abs(source @ mapping - target).max() <= 1e-9 * np.abs(target).max()
    return float(np.linalg.norm(mapping, 2)) if is_linear else np.inf


def samples_suffice(formula: Formula, covariance: KernelValues, geometry: tuple[int, ...]) -> bool:
    """Say whether the kernel depends on nothing but how far apart the tree finds two points.

    A point's far entries are then like those of its neighbours. Any other kernel can link a few
    distant points that no sample meets: by a rare label, a rare phase, or a scale that is mostly 0.
    """
    if (found := distances(formula, covariance.scalars)) is None:
        return False
    points = covariance.features.T - covariance.features.mean(axis=1)
    in_tree = points[:, list(geometry)]
    for weights in found:
        scaled = points[:, list(weights)] * np.sqrt(list(weights.values()))
        if not (np.isfinite(scaled).all() and np.isfinite(in_tree).all()):
            return False
        if not _stretch(scaled, in_tree) * _stretch(in_tree, scaled) <= _MOST_DISTORTION:
            return False
    return True


class SampledRows:
    """Rows that are spread evenly through the tree's `order`, and those of extreme features."""

    def __init__(
        self, formula: Formula, covariance: KernelValues, order: np.ndarray, count: int
    ) -> None:
        (features, scalars, noise), n = covariance, len(order)
        rng, count = np.random.default_rng(0), min(n, count)
        spread = order[((np.arange(count) + rng.random(count)) * (n / count)).astype(int)]
        extreme = np.setdiff1d([features.argmin(axis=1), features.argmax(axis=1)], spread)
        self._rows = np.append(spread, extreme)
        self._probes = (2.0 * rng.integers(2, size=(2, n), dtype=np.int8) - 1) / np.sqrt(noise)
        stands_for = np.append(np.full(count, n / count), np.ones(len(extreme)))
        self._weights = np.sqrt(stands_for / 2 / noise[self._rows])
        own, width = features[:, self._rows], _ENTRIES_AT_ONCE // count

        def share(first: int) -> np.ndarray:
            tile = rectangle(formula, own, features[:, first : first + width], scalars)
            return self._probes[:, first : first + width] @ tile.T

        self._exact = np.sum(parallel_map(share, range(0, n, width)), axis=0)
        #: The matrix's own norm, in the same measure.
        self.norm = float(np.linalg.norm(self._exact * self._weights))

    def error_of(self, matrix: CompressedMatrix) -> float:
        difference = matrix.product(self._probes)[:, self._rows] - self._exact
        return float(np.linalg.norm(difference * self._weights))


class AllRows:
    """Sees every entry, for the cost of one direct product."""

    def __init__(self, formula: Formula, covariance: KernelValues) -> None:
        noise = covariance.noise
        # Signs could cancel over a small group of equal entries.
        self._probes = np.random.default_rng(0).standard_normal((2, len(noise))) / np.sqrt(noise)
        self._weights = np.sqrt(0.5 / noise)
        direct = SimdOperator(formula, covariance._replace(noise=np.zeros_like(noise)))
        self._exact = direct.product(self._probes)

    def error_of(self, matrix: CompressedMatrix) -> float:
        return float(np.linalg.norm((matrix.product(self._probes) - self._exact) * self._weights))
