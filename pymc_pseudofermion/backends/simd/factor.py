"""The low-rank-plus-Vecchia factor G, with ``G A Gᵀ ≈ I``, and the Gaussian density it implies.

With landmarks L, ``U = K[:, L] chol(K[L, L])⁻ᵀ``. W is the Vecchia factor of ``A - U Uᵀ``, and
``V = W U``. Then ``G = S W``, where ``SᵀS = (I + V Vᵀ)⁻¹``. Everything costs O(N).
"""

from contextlib import suppress
from functools import cached_property

import numpy as np
from scipy.linalg import lapack
from scipy.sparse import csr_array

from ...errors import SolveError, not_positive_definite
from ...formula import Formula
from ...geometry.ordering import Ordering
from ...geometry.pattern import VecchiaPattern
from ...linalg.operators import Block, Device, Whitener
from ...runtime.threads import parallel_map, split
from ...systems import KernelValues
from .compiler import aligned, callback, shared_loops
from .products import rectangle, rectangle_gradient

# Smooth kernels make K[L, L] singular. This changes the factor only, never the matrix A.
_LANDMARK_NUGGET = 1e-9
# For several rows at once BLAS first copies V, which takes longer than these few, one by one.
_MOST_ROWS_APART = 3
_ROWS_IN_TURN = 128


def prepare_factor(formula: Formula) -> None:
    """Compile what a factor needs, so that worker processes do not each do it."""
    ones = np.ones((formula.n_features, 8))
    unit = KernelValues(ones, np.ones(formula.n_scalars), ones[0])
    # Any numbers will do, but a formula need not be positive definite at these.
    with suppress(SolveError), np.errstate(all="ignore"):
        VecchiaFactor(formula, unit, Ordering(ones).pattern(1, 1)).action_gradient(ones[0])


def _cholesky(matrix: np.ndarray) -> np.ndarray:
    factor, info = lapack.dpotrf(matrix, lower=True)
    if info or not np.isfinite(factor.diagonal()).all():
        raise not_positive_definite()
    return factor


def _invert_lower(factor: np.ndarray) -> np.ndarray:
    return lapack.dtrtri(factor, lower=True)[0] if len(factor) else factor


class VecchiaFactor:
    """G at one value of the hyperparameters. Raises `SolveError` if a pivot is not positive."""

    def __init__(self, formula: Formula, covariance: KernelValues, pattern: VecchiaPattern) -> None:
        self._formula, self._pattern = formula, pattern
        features, scalars, noise = (np.array(part, order="C") for part in covariance)
        n, (k, m) = len(noise), pattern.size
        self._pieces = split(n, max(64, 2**16 // ((k + 16) * (m + 4))), min(64, 2 + n // 2048))
        # Columns beyond k are zero; they fill the last vector.
        low_rank, self._v = aligned(n, k), aligned(n, k)
        self._inputs = features, scalars, noise, low_rank
        if k:
            self._fill_low_rank()
        self._weights = np.empty(pattern.sets.shape)
        address = callback(formula, "lane_matrices").address
        factor_rows = shared_loops("vecchia_loops").factor_rows

        def fill(rows: slice) -> np.ndarray:
            v = self._v[rows]
            factor_rows(address, self._inputs, pattern.sets[rows], self._weights[rows], v)
            return v.T @ v

        gram = sum(parallel_map(fill, self._pieces), np.eye(self._v.shape[1]))
        self._core = _cholesky(gram)
        #: log |det G|
        self.log_det = float(
            np.log(self._weights[:, -1]).sum() - np.log(self._core.diagonal()).sum()
        )
        if not np.isfinite(self.log_det):
            raise not_positive_definite()
        starts = np.arange(n + 1, dtype=np.int32) * (m + 1)
        self._sparse = csr_array((self._weights.ravel(), pattern.sets.ravel(), starts), (n, n))

    def _fill_low_rank(self) -> None:
        features, scalars, noise, low_rank = self._inputs
        landmarks = self._pattern.landmarks
        k, centres = len(landmarks), features[:, landmarks]
        inner = rectangle(self._formula, centres, centres, scalars)
        inner[np.diag_indices(k)] += _LANDMARK_NUGGET * (inner.diagonal() + noise[landmarks])
        self._whitening = np.zeros((k, low_rank.shape[1]))
        self._whitening[:, :k] = _invert_lower(_cholesky(inner)).T

        def fill(rows: slice) -> None:
            cross = rectangle(self._formula, features[:, rows], centres, scalars)
            np.matmul(cross, self._whitening, out=low_rank[rows])

        parallel_map(fill, self._pieces)

    @cached_property
    def _core_inverse(self) -> np.ndarray:
        return _invert_lower(self._core)

    def _columns(self, residual: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(residual.reshape(-1, len(self._v)).T)

    def _project(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return ``a = (I + VᵀV)⁻¹ Vᵀ W r`` and ``W r - V a``; their squares sum to |G r|²."""
        whitened = self._sparse @ columns
        if not len(self._core):
            return np.empty((0, columns.shape[1])), whitened
        a = lapack.dpotrs(self._core, (whitened.T @ self._v).T, lower=True)[0]
        return a, whitened - self._v @ a

    def action(self, residual: np.ndarray) -> float:
        """Return ``½ |G r|² - R log |det G|``, for r of shape (R·N,)."""
        a, rest = self._project(self._columns(residual))
        return float(0.5 * (np.vdot(a, a) + np.vdot(rest, rest)) - rest.shape[1] * self.log_det)

    def action_gradient(self, residual: np.ndarray) -> tuple[KernelValues, np.ndarray]:
        """Return the gradients of `action` by the covariance's numbers and by r."""
        features, scalars, noise, _ = self._inputs
        sets, columns = self._pattern.sets, self._columns(residual)
        (a, rest), count = self._project(columns), columns.shape[1]
        inverse = count * (self._core_inverse.T @ self._core_inverse)
        d_weights, d_v = np.empty(sets.shape), aligned(*self._v.shape)
        names = ("lane_matrices", "lane_matrices_gradient")
        addresses = tuple(callback(self._formula, name).address for name in names)
        pull_back_rows = shared_loops("vecchia_loops").pull_back_rows

        def pull_back(rows: slice) -> tuple[np.ndarray, ...]:
            np.matmul(self._v[rows], inverse, out=d_v[rows])
            d_v[rows] -= rest[rows] @ a.T if count > 1 else np.outer(rest[rows], a)
            near = columns.take(sets[rows], axis=0)
            np.einsum("ir,imr->im", rest[rows], near, out=d_weights[rows])
            d_weights[rows, -1] -= count / self._weights[rows, -1]
            out = np.zeros(features.shape), np.zeros(scalars.shape), np.zeros(noise.shape)
            slopes = d_weights[rows], d_v[rows]
            pull_back_rows(addresses, self._inputs, sets[rows], self._weights[rows], slopes, out)
            return out

        shares = zip(*parallel_map(pull_back, self._pieces), strict=True)
        gradient = KernelValues(*(np.sum(share, axis=0) for share in shares))
        if len(self._core):
            self._add_low_rank_gradient(d_weights, d_v, gradient)
        return gradient, (rest.T @ self._sparse).ravel()

    def _add_low_rank_gradient(
        self, h: np.ndarray, d_v: np.ndarray, gradient: KernelValues
    ) -> None:
        landmarks, low_rank = self._pattern.landmarks, self._inputs[3]
        order, entry_rows, starts = self._pattern.by_column
        entries = self._weights.take(order), h.take(order)
        pull_back_low_rank = shared_loops("vecchia_loops").pull_back_low_rank

        def pull_back(rows: slice) -> tuple[np.ndarray, ...]:
            d_u = aligned(*low_rank[rows].shape)
            pull_back_low_rank(starts[rows.start :], entry_rows, entries, d_v, self._v, d_u)
            d_rows, d_centres, d_scalars = self._cross_gradient(rows, d_u @ self._whitening.T)
            gradient.features[:, rows] += d_rows
            return low_rank[rows].T @ d_u, d_centres, d_scalars

        shares = zip(*parallel_map(pull_back, self._pieces), strict=True)
        overlap, d_centres, d_scalars = (np.sum(share, axis=0) for share in shares)
        # The action depends on K[L, L] only through U Uᵀ, which spares the Cholesky's pullback.
        d_inner = -0.5 * self._whitening @ overlap @ self._whitening.T
        gradient.noise[landmarks] += _LANDMARK_NUGGET * d_inner.diagonal()
        d_inner[np.diag_indices(len(landmarks))] *= 1 + _LANDMARK_NUGGET
        d_left, d_right, d_inner_scalars = self._cross_gradient(landmarks, d_inner)
        gradient.features[:, landmarks] += d_centres + d_left + d_right
        gradient.scalars[:] += d_scalars + d_inner_scalars

    def _cross_gradient(
        self, rows: slice | np.ndarray, weights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Differentiate ``Σ weights · K[rows, L]`` by both sides' features and by the scalars."""
        features, scalars = self._inputs[:2]
        centres = features[:, self._pattern.landmarks]
        return rectangle_gradient(self._formula, features[:, rows], centres, scalars, weights)

    def in_turn(self, residual: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return how far each of `rows` misses its mean given all before it, and its variance.

        `rows` are the last of the pattern's order, in that order. r has shape (N,) or (R, N).
        """
        # The pattern's own rows keep near points together, and are not in the points' order.
        places = np.argsort(self._pattern.sets[:, -1])
        whitened, v, rows = self._sparse @ self._columns(residual), self._v, places[rows]
        before = np.isin(np.arange(len(v)), rows, invert=True)
        # With W r = V a + noise, these are the posterior of a, block after block.
        spread = np.linalg.inv(np.eye(v.shape[1]) + v[before].T @ v[before])
        a, misses, variances = spread @ (v[before].T @ whitened[before]), [], []
        for block in np.split(rows, np.arange(_ROWS_IN_TURN, len(rows), _ROWS_IN_TURN)):
            root = _cholesky(np.eye(len(block)) + v[block] @ spread @ v[block].T)
            both = np.hstack([whitened[block] - v[block] @ a, v[block] @ spread])
            z, gain = np.split(lapack.dtrtrs(root, both, lower=True)[0], [a.shape[1]], axis=1)
            a, spread = a + gain.T @ z, spread - gain.T @ gain
            misses.append(z.T * root.diagonal())
            variances.append(root.diagonal() ** 2)
        own = self._weights[rows, -1]
        scaled = (np.hstack(misses) / own).reshape(*residual.shape[:-1], -1)
        return scaled, np.hstack(variances) / own**2

    def precision_among(self, rows: np.ndarray) -> np.ndarray:
        """Return these rows and columns of GᵀG."""
        columns = self._sparse[:, rows].T.tocsr()
        low_rank = (columns @ self._v) @ self._core_inverse.T
        return (columns @ columns.T).toarray() - low_rank @ low_rank.T

    def on(self, device: Device) -> Whitener:
        """Return G as a map of blocks on `device`."""
        # With C Cᵀ = I + VᵀV, S = I - V (C + I)⁻ᵀ C⁻¹ Vᵀ is smooth in θ and needs no eigenvectors.
        middle = _invert_lower(self._core + np.eye(len(self._core))).T @ self._core_inverse
        return _Whitener(device, self._sparse, self._v, middle)


class _Whitener:
    def __init__(
        self, device: Device, sparse: csr_array, v: np.ndarray, middle: np.ndarray
    ) -> None:
        self._w, self._w_transposed = device.sparse(sparse), device.sparse(sparse.T)
        self._v, self._middle = device.put(v), device.put(middle)
        self._pieces = device.pieces(*v.shape)

    def _less_low_rank(self, block: Block, middle: Block) -> Block:
        rows = block[:, None] if len(block) <= _MOST_ROWS_APART else block
        shares = parallel_map(lambda piece: rows[..., piece] @ self._v[piece], self._pieces)
        inner, result = sum(shares) @ middle, 1.0 * block

        def subtract(piece: slice) -> None:
            result[:, piece] -= (inner @ self._v[piece].T).reshape(len(block), -1)

        parallel_map(subtract, self._pieces)
        return result

    def forward(self, block: Block) -> Block:
        rows = block.reshape(-1, len(self._v))
        return self._less_low_rank(self._w(rows), self._middle.T).reshape(block.shape)

    def transposed(self, block: Block) -> Block:
        rows = block.reshape(-1, len(self._v))
        return self._w_transposed(self._less_low_rank(rows, self._middle)).reshape(block.shape)
