"""The normal distribution of a fold's observations given the other folds, at one draw.

Each row has two. Alone, it is given the other folds only, and is scored. In turn, it is also given
its fold's earlier rows, so that the product of the densities is the fold's.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_solve, cholesky, lapack, solve_triangular

from ..backends import Plan, VecchiaFactor
from ..backends.cholesky import dense_cholesky
from ..geometry.pattern import VecchiaPattern
from ..gp.inputs import Arrays, covariance_of
from ..gp.landmarks import KernelOrdering
from ..gp.observed import ObservedGP
from ..gp.solvers import all_purpose_size
from ..linalg.solvers import Accuracy
from ..posterior.forms import Forms
from ..posterior.inverse import Inverse
from ..posterior.matrix import Matrix
from ..posterior.queries import NewPoints
from ..runtime.threads import allowed_threads, thread_limit


class Normal(NamedTuple):
    """For some rows: the residuals' means, their variances, and the standard errors of those."""

    means: np.ndarray
    variances: np.ndarray
    errors: np.ndarray | float = 0.0


def all_folds(gp: ObservedGP, folds: Sequence[np.ndarray], inputs: Arrays) -> tuple[Normal, Normal]:
    """Return every row alone and in turn, from the blocks of one stored A⁻¹."""
    factor = dense_cholesky(gp.formula, covariance_of(inputs), simd=True)
    alpha = cho_solve((factor, True), inputs.residual.T, check_finite=False)
    # Only the lower triangle is filled, and each fold's rows ascend.
    inverse = lapack.dpotri(factor, lower=True, overwrite_c=True)[0]
    alone, in_turn = (Normal(inputs.residual.copy(), np.empty(gp.n_points)) for _ in range(2))
    for rows in folds:
        root = cholesky(inverse[np.ix_(rows, rows)], lower=True, check_finite=False)
        half = lapack.dtrtri(root, lower=True)[0]
        z = (half @ alpha[rows]).T
        alone.means[..., rows] -= z @ half
        alone.variances[rows] = np.einsum("ij,ij->j", half, half)
        in_turn.means[..., rows] -= z / root.diagonal()
        in_turn.variances[rows] = root.diagonal() ** -2
    return alone, in_turn


class Alone:
    """One fold as a prediction from all other rows. `probes` and `n_draws` are those of `Forms`."""

    def __init__(
        self,
        gp: ObservedGP,
        rows: np.ndarray,
        accuracy: Accuracy,
        probes: int | None,
        n_draws: int,
        rng: np.random.Generator,
    ) -> None:
        self._rows, self._rest = rows, np.setdiff1d(np.arange(gp.n_points), rows)
        points = None if gp.points is None else gp.points[self._rest]
        self._gp, self._tol = replace(gp, n_points=len(self._rest), points=points), accuracy.tol
        self._inverse = Inverse(self._gp, accuracy, "exact" if probes is None else "stochastic")
        self._forms = Forms(self._inverse, probes, n_draws, rng)
        self._plan: Plan | None = None

    def __call__(self, inputs: Arrays) -> Normal:
        whole, rows, rest = Matrix(self._gp.formula, covariance_of(inputs)), self._rows, self._rest
        self._inverse.move_to(whole.at(rest).covariance)
        both, noise = whole.at(np.concatenate([rest, rows])), inputs.noise[rest]
        self._plan = self._plan or NewPoints.plan(self._gp, both, noise, self._tol)
        queries = NewPoints(both, noise, self._plan)
        variances, errors = self._forms.variances(queries, whole.at(rows).variances())
        means = self._inverse.regressed(queries, inputs.residual[..., rest])
        # An estimate can fall below the noise, which the true variance never does.
        return Normal(means, np.maximum(variances, inputs.noise[rows]), errors)


class InTurn:
    """Rows in turn, with one fold's last: by Cholesky, or else by the preconditioner's density."""

    def __init__(self, gp: ObservedGP, fold: np.ndarray, is_stored: bool, inputs: Arrays) -> None:
        self._formula = gp.formula
        self._pattern: VecchiaPattern | None = None
        self.order = np.concatenate([np.setdiff1d(np.arange(gp.n_points), fold), fold])
        if not is_stored:
            ordering = KernelOrdering(gp.formula, covariance_of(inputs))
            self.order = ordering.put_last(fold)
            self._pattern = ordering.pattern(*all_purpose_size(gp.n_points))

    def __call__(self, inputs: Arrays, count: int) -> Normal:
        """Return the last `count` rows of `order`."""
        covariance, order = covariance_of(inputs), self.order
        if self._pattern is None:
            ordered = Matrix(self._formula, covariance).at(order).covariance
            root = dense_cholesky(self._formula, ordered, simd=True)
            z = solve_triangular(root, inputs.residual[..., order].T, lower=True).T
            misses, variances = (z * root.diagonal())[..., -count:], root.diagonal()[-count:] ** 2
        else:
            with thread_limit(allowed_threads()):
                factor = VecchiaFactor(self._formula, covariance, self._pattern)
                misses, variances = factor.in_turn(inputs.residual, order[-count:])
        return Normal(inputs.residual[..., order[-count:]] - misses, variances)
