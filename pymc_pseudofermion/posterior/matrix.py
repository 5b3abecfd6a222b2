"""A covariance matrix that is never stored."""

from typing import NamedTuple

import numpy as np

from ..formula import Formula
from ..formula.arrays import kernel_diagonal, kernel_matrix
from ..systems import KernelValues


class Matrix(NamedTuple):
    """A covariance matrix, by its formula and its numbers."""

    formula: Formula
    covariance: KernelValues

    def at(self, rows: np.ndarray) -> "Matrix":
        return Matrix(self.formula, self.covariance.at(rows))

    def variances(self) -> np.ndarray:
        features, scalars, nugget = self.covariance
        return kernel_diagonal(self.formula, features, scalars) + nugget

    def excerpt(self, rows: np.ndarray) -> np.ndarray:
        """Return some rows and the diagonal, without the white noise."""
        features, scalars, _ = self.covariance
        some = kernel_matrix(self.formula, features[:, rows], features, scalars)
        return np.vstack([some, kernel_diagonal(self.formula, features, scalars)])
