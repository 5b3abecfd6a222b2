"""Kernels whose dense matrix, for pm.gp, comes from their pair formula."""

import pytensor.tensor as pt
from pymc.gp import cov
from pytensor.tensor import TensorVariable

from ..bridge.aliases import Numbers
from ..bridge.tensors import as_float_tensor
from ..formula import Expr
from .builder import Builder


class OwnFormula(cov.Covariance):
    """A subclass implements `expression`."""

    def expression(self, columns: TensorVariable, builder: Builder) -> Expr:
        """Return the formula for a pair of rows of the active columns."""
        raise NotImplementedError

    def _built(self, X: TensorVariable) -> tuple[Builder, Expr]:
        builder = Builder(X)
        return builder, self.expression(X[:, self.active_dims], builder)

    def diag(self, X: Numbers) -> TensorVariable:
        """Return the variances at X, shape (N,)."""
        X = as_float_tensor(X, "X")
        builder, value = self._built(X)
        return pt.full((X.shape[0],), builder.diagonal(value))

    def full(self, X: Numbers, Xs: Numbers | None = None) -> TensorVariable:
        """Return the matrix between X and Xs, shape (N, M); without Xs, that of X with itself."""
        X = as_float_tensor(X, "X")
        both = X if Xs is None else pt.concatenate([X, as_float_tensor(Xs, "Xs")])
        n, first = X.shape[0], 0 if Xs is None else X.shape[0]
        builder, value = self._built(both)
        matrix = builder.on_tensors(value, lambda row: row[:n, None], lambda row: row[None, first:])
        return pt.full((n, both.shape[0] - first), matrix)
