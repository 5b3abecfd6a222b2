"""The surrogate of some of the data, on which a search for modes is cheap."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..formula import Formula
from ..linalg.operators import Block, Whitener
from ..systems import KernelValues
from .inputs import Arrays, GPInputs, covariance_of
from .surrogate import Snapshot, Surrogate

# Enough places that none decides alone, and few enough that each shows the shortest scales.
_CLUSTERS = 4


def choose_rows(
    formula: Formula, covariance: KernelValues, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Return `count` rows, or all. Half lie close together, to show the fine detail."""
    points = covariance.features[list(formula.geometry)].T
    if count >= len(points):
        return np.arange(len(points))
    close = [
        np.argpartition(((points - centre) ** 2).sum(axis=1), share := count // (2 * _CLUSTERS))[
            :share
        ]
        for centre in points[rng.integers(len(points), size=_CLUSTERS)]
    ]
    chosen, shuffled = np.unique(close), rng.permutation(len(points))
    return np.union1d(chosen, shuffled[~np.isin(shuffled, chosen)][: count - len(chosen)])


def _taken(values: np.ndarray, rows: np.ndarray, n: int) -> np.ndarray:
    """Keep some rows of each replicate along the last axis."""
    return values.reshape(-1, n)[:, rows].reshape(*values.shape[:-1], -1)


def _scattered(values: np.ndarray, rows: np.ndarray, n: int) -> np.ndarray:
    """Undo that, with zeros for the other rows."""
    full = np.zeros((values.size // len(rows), n))
    full[:, rows] = values.reshape(-1, len(rows))
    return full.reshape(*values.shape[:-1], values.shape[-1] // len(rows) * n)


@dataclass(frozen=True)
class _OnRows:
    """A whitener of some rows, for vectors of all n."""

    whitener: Whitener
    rows: np.ndarray
    n: int

    def forward(self, block: Block) -> Block:
        return self.whitener.forward(_taken(block, self.rows, self.n))

    def transposed(self, block: Block) -> Block:
        return _scattered(self.whitener.transposed(block), self.rows, self.n)


@dataclass(frozen=True, eq=False)
class SubsetSurrogate(Surrogate):
    """The surrogate that sees only these `rows` of each GP. Any patterns are of those rows."""

    rows: Sequence[np.ndarray]

    def seen(self, index: int, inputs: Arrays) -> Arrays:
        rows, n = self.rows[index], len(inputs.noise)
        if len(rows) == n:
            return inputs
        return GPInputs(*covariance_of(inputs).at(rows), _taken(inputs.residual, rows, n))

    def action(self, index: int, inputs: Arrays) -> tuple[float, Arrays | None]:
        rows, n = self.rows[index], len(inputs.noise)
        value, gradient = super().action(index, self.seen(index, inputs))
        if gradient is None or len(rows) == n:
            return value, gradient
        by_point = gradient.features, gradient.noise, gradient.residual
        features, noise, residual = (_scattered(x, rows, n) for x in by_point)
        return value, GPInputs(features, gradient.scalars, noise, residual)

    def whitener(self, snapshot: Snapshot, index: int) -> Whitener:
        n = self.density.plans[index].n_points
        return _OnRows(super().whitener(snapshot, index), self.rows[index], n)
