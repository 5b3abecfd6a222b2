"""The normal distribution of a fold's observations given the other folds, at one draw.

Each row has two. Alone, it is given the other folds only, and is scored. In turn, it is also given
its fold's earlier rows, so that the product of the densities is the fold's.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky, lapack

from ..backends import LapackFactor, Plan, VecchiaFactor
from ..geometry.pattern import VecchiaPattern
from ..gp.inputs import Arrays, covariance_of
from ..gp.landmarks import KernelOrdering
from ..gp.observed import ObservedGP
from ..posterior.conditioning import Conditioning, Method
from ..posterior.matrix import Matrix
from ..runtime.threads import allowed_threads, thread_limit


class Normal(NamedTuple):
    """For some rows: the residuals' means, their variances, and the standard errors of those."""

    means: np.ndarray
    variances: np.ndarray
    errors: np.ndarray | float = 0.0


def all_folds(
    conditioning: Conditioning, folds: Sequence[np.ndarray], inputs: Arrays
) -> tuple[Normal, Normal]:
    """Return every row alone and in turn, from the blocks of an exact system's A⁻¹."""
    system, residual = conditioning.system(covariance_of(inputs)), inputs.residual
    alpha = conditioning.solved(system, residual).T
    alone, in_turn = (Normal(residual.copy(), np.empty(len(alpha))) for _ in range(2))
    for rows in folds:
        root = cholesky(system.factor.precision_among(rows), lower=True, check_finite=False)
        half = lapack.dtrtri(root, lower=True)[0]
        z = (half @ alpha[rows]).T
        alone.means[..., rows] -= z @ half
        alone.variances[rows] = np.einsum("ij,ij->j", half, half)
        in_turn.means[..., rows] -= z / root.diagonal()
        in_turn.variances[rows] = root.diagonal() ** -2
    return alone, in_turn


class Alone:
    """One fold as a prediction from all other rows, at about `n_draws` distinct draws."""

    def __init__(self, gp: ObservedGP, rows: np.ndarray, method: Method, n_draws: int) -> None:
        self._rows, self._rest = rows, np.setdiff1d(np.arange(gp.n_points), rows)
        self._formula, points = gp.formula, None if gp.points is None else gp.points[self._rest]
        rest = replace(gp, n_points=len(self._rest), points=points)
        self._conditioning = Conditioning(rest, method, n_draws)

    def __call__(self, inputs: Arrays) -> Normal:
        whole, rows, rest = Matrix(self._formula, covariance_of(inputs)), self._rows, self._rest
        system = self._conditioning.system(whole.covariance.at(rest))
        new = self._conditioning.new_points(system, whole.at(np.concatenate([rest, rows])))
        variances, errors = self._conditioning.variances(system, new)
        means = self._conditioning.means(system, new, inputs.residual[..., rest])
        # An estimate can fall below the noise, which the true variance never does.
        return Normal(means, np.maximum(variances, inputs.noise[rows]), errors)


class InTurn:
    """Rows in turn, with one fold's last: by Cholesky, or else by the preconditioner's density."""

    def __init__(self, plan: Plan, fold: np.ndarray, inputs: Arrays) -> None:
        self._plan = plan
        self._pattern: VecchiaPattern | None = None
        self.order = np.concatenate([np.setdiff1d(np.arange(plan.n_points), fold), fold])
        if not plan.stores_matrix:
            ordering = KernelOrdering(plan.formula, covariance_of(inputs))
            self.order, self._pattern = ordering.put_last(fold), ordering.all_purpose_pattern()

    def __call__(self, inputs: Arrays, count: int) -> Normal:
        """Return the last `count` rows of `order`."""
        covariance, last = covariance_of(inputs), self.order[-count:]
        if self._pattern is None:
            # Cholesky takes the rows as they come.
            factor = self._plan.system(covariance.at(self.order), None).factor
            assert isinstance(factor, LapackFactor)
            sds = factor.lower.diagonal()[-count:]
            misses = factor.forward(inputs.residual[..., self.order])[..., -count:] * sds
            return Normal(inputs.residual[..., last] - misses, sds**2)
        with thread_limit(allowed_threads()):
            factor = self._plan.system(covariance, self._pattern).factor
            assert isinstance(factor, VecchiaFactor)
            misses, variances = factor.in_turn(inputs.residual, last)
        return Normal(inputs.residual[..., last] - misses, variances)
