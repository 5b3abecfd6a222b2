"""A kernel from a user's own formula."""

from collections.abc import Callable, Sequence

import pytensor.tensor as pt
from pymc.gp import cov
from pytensor.tensor import TensorVariable

from ..bridge.aliases import Numbers
from ..bridge.tensors import as_float_tensor
from ..formula import Expr
from .builder import Builder
from .tracing import trace


class PairKernel(cov.Covariance):
    """A kernel written as a function of two points, in PyTensor operations.

    It gets generated code and gradients on every backend, combines with other kernels, and also
    works in ``pm.gp``. What depends on one point alone, or on neither, is computed outside the
    loop over pairs and may use any operation. docs/kernels.md lists those that may join the two.

    Parameters
    ----------
    input_dim : int
        The number of columns of X.
    formula : callable
        ``formula(x, y, *args)`` returns the covariance, a scalar, of two points. Each is a vector
        of the d active columns. It must be symmetric and positive semidefinite.
    args : tuple, optional
        Parameters of any shape; they may be random. The formula may also close over them.
    active_dims : sequence of int, optional
        The columns to use. The default is all.

    Examples
    --------
    >>> def cauchy(x, y, ls):
    ...     return 1 / (1 + pt.sum(((x - y) / ls) ** 2))
    >>> kernel = PairKernel(2, cauchy, args=(0.5,))
    """

    def __init__(
        self,
        input_dim: int,
        formula: Callable[..., Numbers],
        args: object = (),
        active_dims: Sequence[int] | None = None,
    ) -> None:
        super().__init__(input_dim, active_dims)
        if not callable(formula):
            raise TypeError("PairKernel's formula must be a function, formula(x, y, *args).")
        self.formula = formula
        self.args = args if isinstance(args, tuple) else (args,)

    def _traced(self, X: TensorVariable) -> tuple[Builder, Expr]:
        builder = Builder(X)
        return builder, pair_expression(self, X[:, self.active_dims], builder)

    def diag(self, X: Numbers) -> TensorVariable:
        """Return the variances at X, shape (N,)."""
        X = as_float_tensor(X, "X")
        builder, value = self._traced(X)
        return pt.full((X.shape[0],), builder.diagonal(value))

    def full(self, X: Numbers, Xs: Numbers | None = None) -> TensorVariable:
        """Return the matrix between X and Xs, shape (N, M); without Xs, that of X with itself."""
        X = as_float_tensor(X, "X")
        both = X if Xs is None else pt.concatenate([X, as_float_tensor(Xs, "Xs")])
        n, first = X.shape[0], 0 if Xs is None else X.shape[0]
        builder, value = self._traced(both)
        matrix = builder.on_tensors(value, lambda row: row[:n, None], lambda row: row[None, first:])
        return pt.full((n, both.shape[0] - first), matrix)


def pair_expression(kernel: PairKernel, columns: TensorVariable, builder: Builder) -> Expr:
    def formula(x: TensorVariable, y: TensorVariable) -> Numbers:
        return kernel.formula(x, y, *kernel.args)

    return trace(formula, columns, len(kernel.active_dims), builder)
