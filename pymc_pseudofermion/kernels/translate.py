"""The walk over a tree of covariance objects."""

import operator
import warnings
from functools import reduce
from typing import Any, NamedTuple

from pymc.gp import cov

from ..formula import Expr, Formula
from ..pymc_internals import factors_of
from .builder import Builder
from .stationary import PROFILES, stationary


class Translation(NamedTuple):
    """A formula with its tensors: features of shape (F, N) and scalars of shape (P,)."""

    formula: Formula
    features: Any
    scalars: Any


def _active_columns(kernel: Any, points: Any, width: int) -> Any:
    name, dims = type(kernel).__name__, kernel.active_dims
    if kernel.input_dim > width or dims.max() >= width or dims.min() < -width:
        raise ValueError(
            f"{name} has input_dim={kernel.input_dim} and active_dims={dims.tolist()}, but X has "
            f"{width} columns. Set input_dim to {width}, and count active_dims from 0."
        )
    if kernel.input_dim < width:
        warnings.warn(
            f"{name} has input_dim={kernel.input_dim}, but X has {width} columns, so some go "
            f"unused. Set input_dim to {width}, and choose columns with active_dims.",
            stacklevel=2,
        )
    return points if dims.tolist() == list(range(width)) else points[:, dims]


def _expression(kernel: Any, points: Any, width: int, builder: Builder) -> Expr:
    # Exact types only: a subclass may have changed the formula.
    kind = type(kernel)
    if kind in (cov.Add, cov.Prod):
        parts = (
            _expression(factor, points, width, builder)
            if isinstance(factor, cov.BaseCovariance)
            else builder.scalar(factor, "A factor or summand of the kernel")
            for factor in factors_of(kernel)
        )
        return reduce(operator.add if kind is cov.Add else operator.mul, parts)
    if kind is cov.Constant:
        return builder.scalar(kernel.c, "Constant's c")
    if kind in PROFILES:
        return stationary(kernel, _active_columns(kernel, points, width), builder)
    supported = ", ".join(known.__name__ for known in (*PROFILES, cov.Constant))
    raise TypeError(
        f"GPHyperPrior does not support the kernel {kind.__name__}. Use {supported} from "
        "pm.gp.cov, or their sums and products, and pass white noise as `sigma`."
    )


def translate(kernel: Any, points: Any, width: int) -> Translation:
    """Translate a covariance object on `points`, a tensor of shape (N, width)."""
    builder = Builder()
    return Translation(*builder.finish(_expression(kernel, points, width, builder), points))
