"""The surrogate of some of the data, on which a search for modes is cheap."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..backends import CholeskyFactor, Factor, KernelValues, VecchiaFactor
from ..formula import Formula
from ..linalg.operators import Block, Device, Whitener
from .inputs import Arrays, GPInputs
from .surrogate import Surrogate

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


def restricted(covariance: KernelValues, rows: np.ndarray) -> KernelValues:
    return KernelValues(covariance.features[:, rows], covariance.scalars, covariance.noise[rows])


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

    def _build(self, index: int, covariance: KernelValues) -> Factor:
        # A plan is for all the points.
        formula = self.density.plans[index].formula
        if self.guide.is_exact:
            return CholeskyFactor(formula, covariance)
        return VecchiaFactor(formula, covariance, self.guide.patterns[index])

    def seen(self, index: int, inputs: Arrays) -> Arrays:
        """Return the part of one GP's inputs that this surrogate sees."""
        rows = self.rows[index]
        residual = _taken(inputs.residual, rows, len(inputs.noise))
        return GPInputs(inputs.features[:, rows], inputs.scalars, inputs.noise[rows], residual)

    def action(
        self, index: int, with_gradient: bool, inputs: Arrays
    ) -> tuple[float, Arrays | None]:
        rows, n = self.rows[index], len(inputs.noise)
        if len(rows) == n:
            return super().action(index, with_gradient, inputs)
        value, gradient = super().action(index, with_gradient, self.seen(index, inputs))
        if gradient is None:
            return value, None
        features, scalars, noise, residual = gradient
        return value, GPInputs(
            _scattered(features, rows, n),
            scalars,
            _scattered(noise, rows, n),
            _scattered(residual, rows, n),
        )

    def mean_whiteners(self, position: np.ndarray) -> Sequence[Whitener]:
        density = self.density
        covariances, whiteners = density.covariances(position), []
        for index in density.split.roles.gps_with_means:
            rows, covariance = self.rows[index], covariances[index]
            factor = self.factor(index, restricted(covariance, rows))
            whiteners.append(_OnRows(factor.on(Device()), rows, len(covariance.noise)))
        return whiteners
