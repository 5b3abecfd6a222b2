"""How a GP's log likelihood depends on its mean.

The residuals that the mean's parameters can give lie in a space of few dimensions, q. In its
coordinates c, and at any θ, the action is ``½ |R c + t|²`` plus a constant. R and t vary smoothly
with θ, so they are regressed on it. Where q is large, `factors` serves instead.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.spatial.distance import cdist

from ...linalg.operators import Whitener
from ...linalg.solvers import Solver

# Directions in which the residuals vary by less than this, beside the largest, are rounding.
_RANK_TOLERANCE = 1e-7
# The regression gets further terms only while its table of coefficients stays cheap to multiply by.
_MOST_COEFFICIENTS = 500_000
# The length scale of the local terms, in posterior sds for each root of a dimension.
_LENGTH = 4.0


class MeanSpace(NamedTuple):
    """The residuals ``origin + c @ basis``. `basis`, shape (q, N), has orthonormal rows."""

    origin: np.ndarray
    basis: np.ndarray
    #: The penalty on leaving the space, which only a nonlinear mean can do.
    precision: float
    #: None where the surrogate's action is the true one.
    sharpening: "Sharpening | None" = None

    @classmethod
    def through(cls, origin: np.ndarray, residuals: np.ndarray, precision: float) -> "MeanSpace":
        """Return the smallest space that holds `origin` and `residuals`, shape (count, N)."""
        _, sizes, rows = np.linalg.svd(residuals - origin, full_matrices=False)
        rank = max(1, np.count_nonzero(sizes > _RANK_TOLERANCE * sizes[0]))
        return cls(origin, np.ascontiguousarray(rows[:rank]), precision)

    def root(self, whitener: Whitener) -> np.ndarray:
        """Return ``[R | t]``, shape (q, q + 1), for the precision GᵀG. R is upper triangular."""
        whitened = whitener.forward(np.vstack([self.basis, self.origin]))
        root = np.asarray(np.linalg.qr(whitened.T, mode="r"))[: len(self.basis)]
        return root * np.sign(root.diagonal())[:, None]

    def sharpened(self, whitener: Whitener, solver: Solver) -> "MeanSpace":
        """Measure how A⁻¹ differs from GᵀG in this space. May raise `SolveError`."""
        near = self.root(whitener)
        rows = solve_triangular(near[:, :-1], self.basis, trans="T")
        solutions = solver.device.get(solver.solve_block(solver.device.put(rows)))
        gram = solutions @ rows.T
        lower = np.linalg.cholesky(0.5 * (gram + gram.T))
        offset = solve_triangular(lower, solutions @ self.origin, lower=True)
        exact = np.column_stack([lower.T @ near[:, :-1], offset])
        return self._replace(sharpening=Sharpening.between(near, exact))


class Sharpening(NamedTuple):
    """Turns the surrogate's action into the true one, exactly so at one θ.

    The surrogate's is taken at the coordinates ``matrix @ [c, 1]``, and `level` is added.
    """

    matrix: np.ndarray
    level: float

    @classmethod
    def between(cls, rough: np.ndarray, exact: np.ndarray) -> "Sharpening":
        """Take the surrogate's and the true ``[R | t]``. At c = 0, the tilt has the change."""
        wanted = np.column_stack([exact[:, :-1], (exact - rough)[:, -1]])
        level = 0.5 * float(rough[:, -1] @ rough[:, -1] - exact[:, -1] @ exact[:, -1])
        return cls(solve_triangular(rough[:, :-1], wanted), level)


def _monomials(v: np.ndarray, is_quadratic: bool) -> np.ndarray:
    """Return 1, v and perhaps all d² products, along the last axis."""
    products = (v[..., None] * v[..., None, :]).reshape(*v.shape[:-1], -1)
    return np.concatenate([np.ones((*v.shape[:-1], 1)), v, *[products] * is_quadratic], axis=-1)


def _local_terms(v: np.ndarray, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return Matérn 3/2 between rows of v and nodes, and its slope over minus their offset."""
    length = _LENGTH * math.sqrt(max(1, v.shape[1]))
    distances = cdist(v, nodes) / length
    decay = np.exp(-distances)
    return (1 + distances) * decay, decay / length**2


class MeanModel(NamedTuple):
    """``[R | t]`` as a function of v, times the exponential of another that gives its size.

    Both are a polynomial plus, if there are `nodes`, a local term for each. With those the model
    is right at its data. Without, the interpolant takes up its error at the design's own mean, and
    that can dig a false well at another mean.
    """

    space: MeanSpace
    #: Shapes (features, q, q + 1) and (features,).
    roots: np.ndarray
    log_sizes: np.ndarray
    nodes: np.ndarray | None = None

    @classmethod
    def fit(cls, space: MeanSpace, points: np.ndarray, roots: np.ndarray) -> "MeanModel":
        """Fit to `roots` at `points`, shape (count, d), with most heed to the central ones."""
        (count, d), affordable = points.shape, _MOST_COEFFICIENTS / roots[0].size
        features = _monomials(points, count > (d + 1) * (d + 2) * 0.6 and d * d < affordable)
        weights = 1 / (1 + (points**2).sum(axis=1) / (d + 1))
        solver = np.linalg.pinv(weights[:, None] * features, 1e-8) * weights
        nodes = points if d and count + features.shape[1] < affordable else None
        if nodes is not None:
            local = _local_terms(points, nodes)[0]
            left_over = np.eye(count) - features @ solver
            solver = np.vstack([solver, np.linalg.solve(local + 1e-8 * np.eye(count), left_over)])
            features = np.hstack([features, local])
        log_sizes = solver @ np.log(roots.diagonal(axis1=1, axis2=2)).mean(axis=1)
        sizes = np.exp(features @ log_sizes)
        return cls(space, np.tensordot(solver / sizes, roots, 1), log_sizes, nodes)


class MeanTerm:
    """A model's `MeanAction` at v. A call leaves the action's gradient by v in `slope`."""

    def __init__(self, model: MeanModel, v: np.ndarray, is_sharp: bool = False) -> None:
        self._model, self._v, self.slope = model, v, np.zeros(len(v))
        self._sharpening = model.space.sharpening if is_sharp else None

    def __call__(self, residual: np.ndarray) -> tuple[float, np.ndarray]:
        (origin, basis, precision, _), roots, log_sizes, nodes = self._model
        v, d, n_monomials = self._v, len(self._v), len(roots) - (0 if nodes is None else len(nodes))
        features = _monomials(v, n_monomials > d + 1)
        if nodes is not None:
            [local], [pulls] = _local_terms(v[None], nodes)
            features = np.concatenate([features, local])
        change, table = residual - origin, roots.reshape(-1, len(basis) + 1)
        c, square_size = basis @ change, np.exp(2 * features @ log_sizes)
        seen = self._sharpening.matrix @ np.append(c, 1.0) if self._sharpening else c
        images = (table @ np.append(seen, 1.0)).reshape(len(roots), -1)
        image = features @ images
        value = 0.5 * square_size * (image @ image)
        by_features = square_size * (images @ image) + 2 * value * log_sizes
        self.slope = by_features[1 : d + 1]
        if n_monomials > d + 1:
            by_products = by_features[d + 1 : n_monomials].reshape(d, d)
            self.slope = self.slope + (by_products + by_products.T) @ v
        if nodes is not None:
            self.slope = self.slope + (by_features[n_monomials:] * pulls) @ (nodes - v)
        by_c = square_size * (np.outer(features, image).ravel() @ table)[:-1]
        if self._sharpening:
            value, by_c = value + self._sharpening.level, by_c @ self._sharpening.matrix[:, :-1]
        outside = change - c @ basis
        return value + 0.5 * precision * (outside @ outside), by_c @ basis + precision * outside
