"""The normal distribution of each fold's observations given the other folds, at one draw."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy.linalg import cho_factor, cho_solve, lapack

from ..backends import Plan
from ..backends.cholesky import dense_cholesky
from ..gp.inputs import Arrays, covariance_of
from ..gp.observed import ObservedGP
from ..linalg.solvers import Accuracy
from .inverse import Inverse
from .matrix import Matrix
from .queries import NewPoints

#: For some rows: the residuals' means, their variances, and the standard errors of those.
Normal = tuple[np.ndarray, np.ndarray, np.ndarray | float]


class AllFolds:
    """Any number of folds from the blocks of one stored A⁻¹."""

    def __init__(self, gp: ObservedGP, folds: Sequence[np.ndarray]) -> None:
        self._gp, self._folds, self.rows = gp, folds, np.arange(gp.n_points)

    def __call__(self, inputs: Arrays) -> Normal:
        factor = dense_cholesky(self._gp.formula, covariance_of(inputs), simd=True)
        alpha = cho_solve((factor, True), inputs.residual.T, check_finite=False)
        # Only the lower triangle is filled, and each fold's rows ascend.
        inverse = lapack.dpotri(factor, lower=True, overwrite_c=True)[0]
        means, variances = inputs.residual.copy(), np.empty(len(self.rows))
        for rows in self._folds:
            block = cho_factor(inverse[np.ix_(rows, rows)], lower=True, check_finite=False)
            means[..., rows] -= cho_solve(block, alpha[rows], check_finite=False).T
            variances[rows] = lapack.dpotri(block[0], lower=True)[0].diagonal()
        return means, variances, 0.0


class OneFold:
    """One fold as a prediction from all other rows, in linear memory."""

    def __init__(
        self,
        gp: ObservedGP,
        rows: np.ndarray,
        accuracy: Accuracy,
        method: str,
        probes: int,
        rng: np.random.Generator,
    ) -> None:
        self.rows, self._rest = rows, np.setdiff1d(np.arange(gp.n_points), rows)
        points = None if gp.points is None else gp.points[self._rest]
        self._gp, self._tol = replace(gp, n_points=len(self._rest), points=points), accuracy.tol
        self._inverse, self._probes, self._rng = Inverse(self._gp, accuracy, method), probes, rng
        self._plan: Plan | None = None

    def __call__(self, inputs: Arrays) -> Normal:
        whole, rest = Matrix(self._gp.formula, covariance_of(inputs)), self._rest
        self._inverse.move_to(whole.at(rest).covariance)
        both, noise = whole.at(np.concatenate([rest, self.rows])), inputs.noise[rest]
        self._plan = self._plan or NewPoints.plan(self._gp, both, noise, self._tol)
        queries, prior = NewPoints(both, noise, self._plan), whole.at(self.rows).variances()
        variances, errors = self._inverse.left_over(queries, prior, self._probes, self._rng)
        means = self._inverse.regressed(queries, inputs.residual[..., rest])
        # An estimate can fall below the noise, which the true variance never does.
        return means, np.maximum(variances, inputs.noise[self.rows]), errors


def fold_solvers(
    gp: ObservedGP,
    folds: Sequence[np.ndarray],
    accuracy: Accuracy,
    method: str,
    probes: int,
    rng: np.random.Generator,
) -> Iterator[AllFolds | OneFold]:
    """Yield solvers whose `rows` together are all rows, one at a time as each holds a factor."""
    if Inverse(gp, accuracy, method).is_stored:
        yield AllFolds(gp, folds)
    else:
        yield from (OneFold(gp, rows, accuracy, method, probes, rng) for rows in folds)
