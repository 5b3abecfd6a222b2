"""Checked access to a covariance object's columns and parameters."""

import warnings
from collections.abc import Callable

import numpy as np
from pymc.gp.cov import BaseCovariance
from pytensor.tensor import TensorVariable

from ..bridge.aliases import Numbers
from ..bridge.pointwise import on_tensors
from ..bridge.tensors import as_float_tensor, check_finite, check_positive, known_shape
from .builder import checked_scalar


def label(kernel: BaseCovariance, attribute: str) -> str:
    return f"{type(kernel).__name__}'s {attribute}"


def active_columns(kernel: BaseCovariance, points: TensorVariable) -> TensorVariable:
    """Return the columns that the kernel reads, shape (N, len(active_dims))."""
    name = type(kernel).__name__
    dims = np.asarray(kernel.active_dims)
    width = known_shape(points, "X")[1]
    if kernel.input_dim > width or dims.max() >= width or dims.min() < -width:
        raise ValueError(
            f"{name} has input_dim={kernel.input_dim} and active_dims={dims.tolist()}, but X has "
            f"{width} columns. Set input_dim to {width}, and count active_dims from 0."
        )
    if len(dims) == kernel.input_dim > len(set(dims.tolist())) and set(dims.tolist()) <= {0, 1}:
        raise ValueError(
            f"{name} has active_dims={dims.tolist()}, as PyMC makes of a boolean mask. Pass the "
            "columns' indices, as from `np.flatnonzero(mask)`."
        )
    if kernel.input_dim < width:
        warnings.warn(
            f"{name} has input_dim={kernel.input_dim}, but X has {width} columns, so some go "
            f"unused. Set input_dim to {width}, and choose columns with active_dims.",
            stacklevel=2,
        )
    return points if dims.tolist() == list(range(width)) else points[:, dims]


def of_columns(
    function: Callable[..., Numbers], kernel: BaseCovariance, columns: TensorVariable, name: str
) -> TensorVariable:
    """Call the function that a kernel holds, with its `args`."""
    reason = "as a kernel's functions do in pm.gp"
    return on_tensors(lambda X: function(X, kernel.args), [columns], name, reason)


def only_column(kernel: BaseCovariance, columns: TensorVariable) -> TensorVariable:
    if len(kernel.active_dims) != 1:
        raise ValueError(
            f"{type(kernel).__name__} takes one column, but has {len(kernel.active_dims)} active "
            "ones. Choose one with active_dims, and multiply kernels to cover several."
        )
    return columns[:, 0]


def per_column(kernel: BaseCovariance, attribute: str, positive: bool = True) -> TensorVariable:
    """Return a parameter that has one value, or one for each active column."""
    name = label(kernel, attribute)
    tensor = as_float_tensor(getattr(kernel, attribute), name)
    shape, count = known_shape(tensor, name), len(kernel.active_dims)
    if shape not in ((), (1,), (count,), (1, 1), (1, count)):
        raise ValueError(
            f"{name} has shape {shape}, but the kernel has {count} active columns. "
            "Give one value, or one for each column."
        )
    if positive:
        check_positive(tensor, name)
    else:
        check_finite(tensor, name, "Use finite numbers.")
    tensor = tensor[0] if len(shape) == 2 else tensor
    return tensor[0] if shape[-1:] == (1,) else tensor


def number(kernel: BaseCovariance, attribute: str, positive: bool = False) -> TensorVariable:
    """Return a parameter that has one value."""
    tensor = checked_scalar(getattr(kernel, attribute), label(kernel, attribute))
    if positive:
        check_positive(tensor, label(kernel, attribute))
    return tensor
