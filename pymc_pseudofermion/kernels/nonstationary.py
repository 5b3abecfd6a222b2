"""Kernels that depend on where two points are, with PyMC's exact formulas.

Each function takes the kernel, its active columns and the builder.
"""

import numpy as np
import pytensor.tensor as pt
from pymc.gp.cov import BaseCovariance
from pytensor.tensor import TensorVariable

from ..bridge.pointwise import disagree
from ..bridge.tensors import as_float_tensor, check_finite, checked, known_shape, known_value
from ..formula import Expr
from ..formula.expression import as_expr, call
from ..formula.functions import where_equal
from .builder import Builder
from .parameters import label, number, of_columns, only_column, per_column


def linear(kernel: BaseCovariance, columns: TensorVariable, builder: Builder) -> Expr:
    centred = columns - per_column(kernel, "c", positive=False)
    return builder.inner_product(centred, len(kernel.active_dims))


def polynomial(kernel: BaseCovariance, columns: TensorVariable, builder: Builder) -> Expr:
    base = linear(kernel, columns, builder) + builder.leaf(number(kernel, "offset"))
    return builder.power(base, number(kernel, "d"))


def gibbs(kernel: BaseCovariance, columns: TensorVariable, builder: Builder) -> Expr:
    column = only_column(kernel, columns)
    name = label(kernel, "length scale")
    scales = builder.per_point(of_columns(kernel.lfunc, kernel, columns, name), name)
    # The kernel does not change with the unit. This one makes the column a fair geometry.
    unit = scales[0]
    q = builder.squared_distance(((column - column[0]) / unit)[:, None], 1)
    left, right = builder.feature(scales / unit)
    inverse = 1 / (left * left + right * right)
    return call("sqrt", 2 * left * right * inverse) * call("decay", q * inverse)


def _output_labels(column: TensorVariable, n_outputs: int) -> TensorVariable:
    """Return the column as indices. PyMC would truncate 0.9 to 0, and wrap -1 round."""
    message = (
        f"Coregion has {n_outputs} outputs, so its column of X must hold whole numbers from 0 to "
        f"{n_outputs - 1}. Choose that column with active_dims, and do not rescale it."
    )
    is_valid = pt.all(pt.eq(column, pt.clip(pt.floor(column), 0, n_outputs - 1)))
    return checked(column, is_valid, message).astype("int64")


def _coregion_matrix(
    kernel: BaseCovariance, attribute: str
) -> tuple[TensorVariable, tuple[int, ...]]:
    name = label(kernel, attribute)
    tensor = as_float_tensor(getattr(kernel, attribute), name)
    check_finite(tensor, name, "Use finite numbers.")
    return tensor, known_shape(tensor, name)


def coregion(kernel: BaseCovariance, columns: TensorVariable, builder: Builder) -> Expr:
    if not (hasattr(kernel, "W") and hasattr(kernel, "kappa")):
        return _coregion_from_matrix(kernel, columns[:, 0], builder)
    (factor, shape), (kappa, kappa_shape) = (_coregion_matrix(kernel, x) for x in ("W", "kappa"))
    if len(shape) != 2 or kappa_shape != shape[:1]:
        raise ValueError(
            f"Coregion's W has shape {shape} and its kappa {kappa_shape}. They must have the "
            "shapes (outputs, rank) and (outputs,)."
        )
    # PyMC reads B alone, and any of the three may have been replaced.
    if disagree(_coregion_matrix(kernel, "B")[0], factor @ factor.T + pt.diag(kappa)):
        return _coregion_from_matrix(kernel, columns[:, 0], builder)
    labels = _output_labels(columns[:, 0], shape[0])
    left_half, right_half = builder.feature(kappa[labels] / 2)
    own = where_equal(*builder.feature(labels), left_half + right_half, 0)
    return builder.inner_product(factor[labels], shape[1]) + own


def _coregion_from_matrix(kernel: BaseCovariance, column: TensorVariable, builder: Builder) -> Expr:
    """Pick from a row of B by the other point's label. B may be singular, so it is not factored."""
    matrix, shape = _coregion_matrix(kernel, "B")
    known = known_value(matrix)
    if shape != shape[:1] * 2 or (known is not None and not np.allclose(known, known.T, 1e-6, 0)):
        raise ValueError(f"Coregion's B, of shape {shape}, must be a symmetric matrix.")
    labels = _output_labels(column, shape[0])
    rows = builder.features(((matrix + matrix.T) / 2)[labels], shape[0], geometry=False)
    picks = builder.features(pt.eq(labels[:, None], np.arange(shape[0])), shape[0], geometry=False)
    builder.mirrored = False
    return sum((row[0] * pick[1] for row, pick in zip(rows, picks, strict=True)), as_expr(0))
