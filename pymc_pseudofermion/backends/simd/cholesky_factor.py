"""The exact factor ``G = L⁻¹``, with ``A = L Lᵀ``, from generated code and LAPACK.

The work is cut into tiles by N alone, so the number of threads never changes a result.
"""

from functools import partial

import numpy as np

from ...errors import not_positive_definite
from ...formula import Formula
from ...formula.arrays import check_symmetry
from ...linalg.lapack import factorise, solve_rows, subtract_product
from ...linalg.operators import Block, Device, Whitener
from ...runtime.threads import parallel_map, split
from ..operator import KernelValues
from .products import rectangle, rectangle_gradient

# A piece of fewer rows does not repay a call from Python.
_FEWEST_ROWS = 128
# Below this share of its variance, a point's pivot is more than a hundredth rounding.
_LEAST_PIVOT = 1e-13


def _column_blocks(n: int) -> list[slice]:
    # Narrow blocks waste fewer entries above the diagonal, and wide ones suit BLAS.
    width = 128 if n < 2048 else 256
    return split(n, width, n)


def _pieces(first: int, n: int, fewest: int) -> list[slice]:
    return [slice(first + x.start, first + x.stop) for x in split(n - first, fewest, 8)]


class CholeskyFactor:
    """G at one value of the hyperparameters. Raises `SolveError` if a pivot is not positive."""

    def __init__(self, formula: Formula, covariance: KernelValues) -> None:
        check_symmetry(formula, covariance.features, covariance.scalars)
        self._formula, self._covariance = formula, KernelValues(*map(np.array, covariance))
        n = len(covariance.noise)
        # Nothing above the diagonal blocks is ever touched.
        self._lower = np.empty((n, n))
        for columns in _column_blocks(n):
            below = _pieces(columns.stop, n, _FEWEST_ROWS) if columns.stop < n else []
            parallel_map(partial(self._fill, columns), [columns, *below])
            parallel_map(partial(self._divide, columns), below)
        #: log |det G|
        self.log_det = -float(np.log(self._lower.diagonal()).sum())

    def _fill(self, columns: slice, rows: slice) -> None:
        """Compute a tile of A, less what the columns to its left explain."""
        features, scalars, noise = self._covariance
        tile, done = self._lower[rows, columns], self._lower[:, : columns.start]
        tile[:] = rectangle(self._formula, features[:, rows], features[:, columns], scalars)
        least = _LEAST_PIVOT * tile.diagonal()
        if columns.start:
            subtract_product(tile, done[rows], done[columns])
        if rows == columns:
            np.einsum("ii->i", tile)[:] += noise[rows]
            if not (factorise(tile) and np.all(tile.diagonal() ** 2 > least)):
                raise not_positive_definite()

    def _divide(self, columns: slice, rows: slice) -> None:
        solve_rows(self._lower[columns, columns], self._lower[rows, columns])

    def _solved(self, block: np.ndarray, transposed: bool) -> np.ndarray:
        block = np.array(block, order="C")
        solve_rows(self._lower, block, transposed)
        return block

    def forward(self, block: Block) -> Block:
        return self._solved(block, transposed=False)

    def transposed(self, block: Block) -> Block:
        return self._solved(block, transposed=True)

    def on(self, device: Device) -> Whitener:
        """Return G as a map of blocks in main memory. No solver needs it anywhere else."""
        return self

    def action(self, residual: np.ndarray) -> float:
        """Return ``½ |G r|² - log |det G|``, for r of shape (N,)."""
        [whitened] = self.forward(residual[None])
        return float(0.5 * whitened @ whitened - self.log_det)

    def action_gradient(self, residual: np.ndarray) -> tuple[KernelValues, np.ndarray]:
        """Return the gradients of `action` by the covariance's numbers and by r."""
        [solution] = self.transposed(self.forward(residual[None]))
        blocks = _column_blocks(len(residual))
        gradient = KernelValues(*map(np.zeros_like, self._covariance))
        shares = parallel_map(partial(self._pull_back, solution), blocks)
        for rows, (d_rows, d_later, d_scalars, d_noise) in zip(blocks, shares, strict=True):
            gradient.features[:, rows] += d_rows
            gradient.features[:, rows.start :] += d_later
            gradient.scalars[:] += d_scalars
            gradient.noise[rows] = d_noise
        return gradient, solution

    def _pull_back(self, solution: np.ndarray, rows: slice) -> tuple[np.ndarray, ...]:
        """Differentiate through some rows of A, from their diagonal block onwards.

        That part of A⁻¹ depends on the trailing part of L alone, so A⁻¹ is never stored.
        """
        features, scalars, _ = self._covariance
        later, height = slice(rows.start, None), rows.stop - rows.start
        weights = np.eye(height, len(solution) - rows.start)
        for transposed in (False, True):
            solve_rows(self._lower[later, later], weights, transposed)
        weights -= np.outer(solution[rows], solution[later])
        # The action's slope is half of this, but an entry off the block stands for two.
        weights[:, :height] *= 0.5
        sides = features[:, rows], features[:, later]
        return *rectangle_gradient(
            self._formula, *sides, scalars, weights
        ), weights.diagonal().copy()


def prepare_cholesky(formula: Formula) -> None:
    """Compile what the factor needs, so that worker processes do not each do it."""
    features, scalars = np.ones((formula.n_features, 8)), np.ones(formula.n_scalars)
    with np.errstate(all="ignore"):
        rectangle_gradient(
            formula, features, features, scalars, rectangle(formula, features, features, scalars)
        )
