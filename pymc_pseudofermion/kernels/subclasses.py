"""A kernel that a user has subclassed or changed: traced, and checked against its matrix."""

import copy

import numpy as np
import pytensor.tensor as pt
from pymc.gp import cov
from pymc.gp.cov import BaseCovariance
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable

from ..bridge.pointwise import trial_value
from ..bridge.tensors import is_random, known_shape
from ..formula import Expr
from .builder import Builder
from .tracing import trace

# Rows from the start and from all over X, so that there are near pairs as well as far ones.
_FIRST_ROWS, _SPREAD_ROWS = 6, 10
# Random parameters are tried at these magnitudes, of which one should suit the units of X.
_MAGNITUDES = (1.0, 1e-3, 0.05, 30.0, 1e4)
# PyMC's own distances lose half their digits under a square root.
_AGREEMENT = 1e-6


def _is_stock(method: object) -> bool:
    # Unlike `__module__`, a function's globals are not copied by functools.wraps.
    home = getattr(method, "__globals__", {}).get("__name__", "")
    return bool(home.startswith(("pymc.", "pymc_pseudofermion.")))


def stock_class(kernel: object) -> type | None:
    """Return a kernel's class, unless a method was replaced, in the object or in the class."""
    kind = type(kernel)
    for name in (name for name in dir(kind) if name == "__call__" or not name.startswith("__")):
        method = getattr(kind, name)
        if callable(method) and (name in getattr(kernel, "__dict__", ()) or not _is_stock(method)):
            return None
    return kind


def _with_exact_distances(kernel: BaseCovariance) -> BaseCovariance:
    """Let an inherited `square_dist` take differences, which are exact and show what is near."""
    method = getattr(getattr(kernel, "square_dist", None), "__func__", None)
    if method is not cov.Stationary.square_dist or not _is_stock(method):
        return kernel

    def square_dist(X: TensorVariable, Xs: TensorVariable | None) -> TensorVariable:
        X = pt.as_tensor_variable(X)
        Xs = X if Xs is None else pt.as_tensor_variable(Xs)
        # The tracer knows a difference by its two sides being the same function of a point.
        return pt.sum((_as_pairs(X, Xs) / kernel.ls) ** 2, axis=-1)

    exact = copy.copy(kernel)
    exact.square_dist = square_dist
    return exact


def _as_pairs(X: TensorVariable, Xs: TensorVariable) -> TensorVariable:
    is_one_pair = X.type.shape[0] == Xs.type.shape[0] == 1
    return (X - Xs)[None] if is_one_pair else X[:, None] - Xs[None]


def _expression(kernel: BaseCovariance, points: TensorVariable, builder: Builder) -> Expr:
    def formula(x: TensorVariable, y: TensorVariable) -> TensorVariable:
        return kernel(x[None], y[None])

    return trace(formula, points, known_shape(points, "X")[1], builder, "its `full`")


def _is_unknown(variable: Variable) -> bool:
    return is_random(variable) or (variable.owner is None and type(variable) is TensorVariable)


def _disagreement(kernel: BaseCovariance, points: TensorVariable) -> str | None:
    """Compare the traced formula with the kernel's own matrix, on some rows of X."""
    if (values := trial_value(points, is_unknown=_is_unknown)) is None:
        return "X has no value to check it on"
    spread = np.linspace(0, len(values) - 1, _SPREAD_ROWS).astype(int)
    sample = pt.constant(values[np.union1d(np.arange(len(values))[:_FIRST_ROWS], spread)])
    builder = Builder(sample)
    value = _expression(kernel, sample, builder)
    traced = builder.on_tensors(value, lambda row: row[:, None], lambda row: row[None])
    both, is_compared = pt.stack(pt.broadcast_arrays(traced, kernel(sample))), False
    for magnitude in _MAGNITUDES:
        matrices = trial_value(both, magnitude, _is_unknown)
        if matrices is not None and np.isfinite(matrices[1]).all():
            is_compared, (ours, own) = True, matrices
            if not np.abs(ours - own).max() <= _AGREEMENT * np.abs(own).max():
                return "its matrix is not what it gives for one pair of points at a time"
    return None if is_compared else "its matrix is not finite at any trial value of its parameters"


def subclass_expression(kernel: BaseCovariance, points: TensorVariable, builder: Builder) -> Expr:
    """Translate a kernel whose formula we do not know, or raise `TypeError`."""
    exact, cause = _with_exact_distances(kernel), None
    try:
        if (reason := _disagreement(exact, points)) is None:
            return _expression(exact, points, builder)
    # A user's code can fail on a single pair in any way.
    except Exception as error:
        reason, cause = f"tracing it on one pair of points fails ({error})", error
    raise TypeError(
        f"GPHyperPrior cannot translate the kernel {type(kernel).__name__}: {reason}. Each entry "
        "must depend on its own two points alone. Put white noise in `sigma`, and write the rest "
        "with the classes of pm.gp.cov or as a PairKernel."
    ) from cause
