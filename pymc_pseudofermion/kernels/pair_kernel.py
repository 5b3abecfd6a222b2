"""A kernel from a user's own formula."""

from collections.abc import Callable, Sequence

from pytensor.tensor import TensorVariable

from ..bridge.aliases import Numbers
from ..formula import Expr
from .builder import Builder
from .own_formula import OwnFormula
from .tracing import trace


class PairKernel(OwnFormula):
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

    def expression(self, columns: TensorVariable, builder: Builder) -> Expr:
        """Return the formula for a pair of rows of the active columns."""

        def formula(x: TensorVariable, y: TensorVariable) -> Numbers:
            return self.formula(x, y, *self.args)

        return trace(formula, columns, len(self.active_dims), builder, "PairKernel's formula")
