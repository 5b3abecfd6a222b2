"""Checks and conversions of the data, noise and mean that `GPHyperPrior` is given."""

import re
import warnings
from collections.abc import Mapping, Sequence
from itertools import compress, product

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.gp.cov import BaseCovariance
from pymc.gp.gp import Base
from pytensor.graph.basic import Constant, Variable
from pytensor.tensor import TensorVariable

from ..bridge.aliases import Noise, Numbers, PerPoint
from ..bridge.labels import (
    Labels,
    Names,
    are_row_numbers,
    check_labels,
    coordinate,
    first_axis,
    point_labels,
)
from ..bridge.mutable_data import check_data, refuse_dates
from ..bridge.pointwise import per_point
from ..bridge.tensors import (
    as_float_tensor,
    check_finite,
    check_positive,
    checked,
    known_shape,
    known_value,
    refuse_minibatches,
)
from ..formula import Formula
from ..formula.arrays import check_symmetry
from ..kernels import attributes, columns_read, sphere_columns
from ..likelihoods.base import Likelihood, Rows, Value
from ..likelihoods.combined import GPLikelihood, kinds_for
from ..likelihoods.gaussian import ScaleMixture

Dims = str | Sequence[str | None] | None

_DIRECTIONS = {
    "longitude": {"lon", "lons", "long", "lng", "longitude", "longitudes", "xlong", "east", "x"},
    "latitude": {"lat", "lats", "latitude", "latitudes", "xlat", "north", "y"},
}


def input_points(X: Numbers) -> tuple[TensorVariable, int]:
    """Return X as a matrix, with its present number of rows."""
    points = as_float_tensor(X, "X")
    refuse_minibatches([points])
    check_data([points])
    refuse_dates(points)
    points = points[:, None] if points.ndim == 1 else points
    shape = known_shape(points, "X")
    if len(shape) != 2 or 0 in shape:
        raise ValueError(
            f"X has shape {shape}. It needs one row for each observation and one column for each "
            "input, and at least one of both."
        )
    check_finite(points, "X", "Drop those rows from X and y, or fill them in.")
    return points, shape[0]


def last_dim(dims: Dims) -> str | None:
    return dims if isinstance(dims, str) or dims is None else dims[-1]


def row_labels(
    X: Numbers, n: int, by_point: Mapping[str, object], dims: Dims = None, name: str = "X"
) -> Labels:
    """Check that X, the arguments `by_point` and any kernels among those agree on their rows."""
    held = (pair for value in by_point.values() for pair in attributes(value))
    labels = first_axis(name, X) or (
        point_labels(name, X, n) if isinstance(X, Variable) and X.name is None else ()
    )
    for argument, value in (*by_point.items(), *held):
        labels += point_labels(argument, value, n)
    if (named := coordinate(dim := last_dim(dims))) is not None:
        labels += ((f"the dimension '{dim}'", named),)
    return check_labels(labels)


def check_replicates(X: object, y: object, mean: object, dims: Dims) -> None:
    """Refuse replicates whose labels are those of the points, or others' in another order."""
    for (_, points), (_, rows) in product(first_axis("X", X), first_axis("observed", y)):
        if points.equals(rows) and not are_row_numbers(rows):
            raise ValueError(
                "The rows of observed have the labels of X's rows, but replicates go along the "
                "first axis, in the shape (R, N): pass `y.T`."
            )
    labels = first_axis("observed", y)
    labels += first_axis("mean_func", mean) if getattr(mean, "ndim", 0) == 2 else ()
    first = None if dims is None or isinstance(dims, str) or len(dims) < 2 else dims[0]
    if (named := coordinate(first)) is not None:
        labels += ((f"the dimension '{first}'", named),)
    check_labels(labels)


def rows_asked_for(shape: object) -> int | None:
    """Return R from the `shape` (R, N) of a GP that is not observed."""
    if not (isinstance(shape, tuple | list) and len(shape) == 2):
        return None
    count = known_value(as_float_tensor(shape[0], "shape"))
    return None if count is None else int(count)


def check_roles(cov_func: BaseCovariance, sigma: Noise, mean_func: PerPoint | None) -> None:
    """Refuse an object of pm.gp in another one's place."""
    for name, value in {"cov_func": cov_func, "sigma": sigma, "mean_func": mean_func}.items():
        if isinstance(value, Base):
            raise TypeError(
                f"{name} is a {type(value).__name__}, which is a whole GP. Pass its `.cov_func` as "
                "cov_func and its `.mean_func` as mean_func; a sum of GPs has both."
            )
        if isinstance(value, type):
            raise TypeError(f"{name} is the class {value.__name__}. Call it with its parameters.")
    if isinstance(mean_func, BaseCovariance) or isinstance(cov_func, pm.gp.mean.Mean):
        raise TypeError("A kernel belongs in cov_func, and a mean in mean_func.")


def observations(y: Numbers, n: int) -> tuple[TensorVariable | np.ndarray, np.ndarray | None]:
    """Return y in the form that PyMC registers, and which rows have a value if not all do."""
    tensor = as_float_tensor(y, "observed")
    refuse_minibatches([tensor])
    check_data([tensor])
    shape = known_shape(tensor, "observed")
    is_column = shape == (n, 1)
    if not (is_column or (shape[-1:] == (n,) and len(shape) <= 2 and shape[0])):
        cure = "Give one value for each row of X, or for R replicates the shape (R, N)."
        if len(shape) == 2 and shape[0] == n:
            cure = "Replicates go along the first axis, in the shape (R, N): pass `y.T`."
        raise ValueError(f"observed has shape {shape}, but X has {n} rows. {cure}")
    if isinstance(y, Variable):
        check_finite(tensor, "observed", "Drop those rows, or pass an array, which does so.")
        return (y[:, 0] if is_column else y), None
    values = tensor.data.ravel() if is_column else tensor.data
    is_known, cure = ~np.isnan(values), "Mark a missing value as NaN."
    check_finite(as_float_tensor(np.where(is_known, values, 0), "observed"), "observed", cure)
    if not (present := np.asarray(np.atleast_2d(is_known).any(axis=0))).any():
        raise ValueError("Every value of observed is missing. Give at least one.")
    if (is_known != present).any():
        raise ValueError(
            "Some replicates lack values that others have, so they cannot share a matrix. Make one "
            "GPHyperPrior for each pattern of missing values, with the same kernel and sigma."
        )
    return values[..., present], None if present.all() else present


def observed_dims(
    dims: Dims, shape: tuple[int, ...], present: np.ndarray | None, name: str
) -> Dims:
    """Check the points' dimension of y's `shape`; if rows were dropped, make one without them."""
    if dims is None and present is None:
        return None
    model, n = pm.modelcontext(None), shape[-1]
    dims = (dims,) if isinstance(dims, str) else tuple(dims or [None] * len(shape))
    length = model.dim_lengths.get(dims[-1])
    if length is not None and int(length.eval(mode="FAST_COMPILE")) != n:
        raise ValueError(
            f"X has {n} rows, but the dimension '{dims[-1]}' has another length. Give it one "
            "coordinate for each row of X."
        )
    if present is None:
        return dims
    labels = tuple(compress(model.coords.get(dims[-1]) or range(n), present))
    # ArviZ's own names, under which it would count the rows anew.
    defaults = [f"{model.name_for(name)}_dim_{axis}" for axis in range(len(dims))]
    shorter = defaults[-1] if dims[-1] is None else f"{dims[-1]}_{name}_observed"
    if model.root.coords.get(shorter, labels) != labels:
        # Another submodel has a GP of this name.
        shorter = f"{dims[-1]}_{model.name_for(name)}_observed"
    model.add_coord(shorter, labels)
    if dims[:-1] == (None,) and len(shape) == 2:
        model.add_coord(defaults[0], range(shape[0]))
        return defaults[0], shorter
    return (*dims[:-1], shorter)


def filled(value: Noise | None, name: str, present: np.ndarray | None) -> Noise | None:
    """Let numbers for each point have anything in the rows that are dropped."""
    if present is None or value is None or callable(value):
        return value
    tensor = as_float_tensor(value, name)
    if not isinstance(tensor, Constant):
        return value
    numbers = tensor.data.ravel() if tensor.data.shape == (len(present), 1) else tensor.data
    return np.where(present, numbers, 1.0) if numbers.shape[-1:] == present.shape else value


def _direction(name: str) -> set[str]:
    words = set(re.findall("[a-z]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", name).lower()))
    return {direction for direction, names in _DIRECTIONS.items() if words & names}


def refuse_swapped_columns(kernel: BaseCovariance, names: Names) -> None:
    """Refuse columns whose names show that `OnSphere` gets the latitude first."""
    for first, second in sphere_columns(kernel, list(names)) if names else ():
        if (_direction(first), _direction(second)) == ({"latitude"}, {"longitude"}):
            raise ValueError(
                f"OnSphere takes longitude first and latitude second, but gets '{first}' and then "
                f"'{second}'. Swap the columns, or order them by active_dims. If only the names "
                "are wrong, pass an array."
            )


def warn_of_unused_columns(points: TensorVariable, *readers: Noise | None) -> None:
    """Warn if none of the kernel, the noise and the mean reads some column of X."""
    width, used = known_shape(points, "X")[1], set[int]()
    for reader in readers:
        if isinstance(reader, BaseCovariance):
            used |= {column % width for column in columns_read(reader)}
        elif callable(reader) and not isinstance(reader, pm.gp.mean.Zero | pm.gp.mean.Constant):
            return
    if used and (unused := sorted(set(range(width)) - used)):
        warnings.warn(
            f"Nothing reads the columns {unused} of X. Drop them, or add them to active_dims.",
            stacklevel=2,
        )


def check_kernel(formula: Formula, features: TensorVariable, scalars: TensorVariable) -> None:
    """Refuse a lopsided formula now, if its parameters are fixed. Backends check it again."""
    if not formula.mirrored:
        points, numbers = known_value(features), known_value(scalars)
        if points is not None and numbers is not None:
            check_symmetry(formula, points, numbers)


def mean_values(
    mean_func: PerPoint | None, points: TensorVariable, count: int | None
) -> TensorVariable:
    """Return the mean, of shape (N,) or, if each of `count` replicates has its own, (R, N)."""
    return per_point(0.0 if mean_func is None else mean_func, "The mean", points, "X", count)


def noise_variances(
    sigma: Noise, nugget: TensorVariable | None, jitter: float, points: TensorVariable
) -> tuple[TensorVariable, TensorVariable]:
    """Return the sum of sigma², the kernels' `nugget`, if any, and the jitter; and sigma² alone."""
    if not (np.ndim(jitter) == 0 and 0 <= jitter < np.inf):
        raise ValueError(f"jitter must be a number of at least 0, not {jitter!r}.")
    sd = per_point(sigma, "sigma", points)
    variances = sd**2 if nugget is None else sd**2 + nugget
    variances = variances + np.float64(jitter) if jitter else variances
    value, total = known_value(sd), known_value(variances)
    if value is not None and (value.min() < 0 or (total is not None and total.min() <= 0)):
        raise ValueError(
            f"sigma must be positive, but its least value is {value.min():g}; if it is a kernel, "
            "it needs a WhiteNoise part. For data without noise, give a small floor such as 1e-3 "
            "times the standard deviation of y."
        )
    return variances, sd**2


def refuse_kernel_as_scale(sigma: Noise | None, noise: type[Likelihood]) -> None:
    if issubclass(noise, ScaleMixture) and isinstance(sigma, BaseCovariance):
        raise TypeError(
            f"With `{noise.arguments[0]}`, sigma is the scale of each point's own noise, and "
            "cannot be a kernel. Add that kernel to cov_func, and give sigma as a number for each "
            "point or for all."
        )


def likelihood(given: dict[str, Value], rows: Rows, sigma: Noise) -> GPLikelihood:
    """Check and build what is `given`. The rows' variances are still those of all rows of X."""
    noise, *_ = kinds_for(given)
    refuse_kernel_as_scale(sigma, noise)
    if issubclass(noise, ScaleMixture):
        check_positive(rows.scales, f"With `{noise.arguments[0]}`, sigma")
    names = " or ".join(f"`{name}`" for name in given)
    if rows.y is not None and rows.y.ndim == 2:
        raise ValueError(
            f"Replicates cannot have {names}, as they would not share a matrix. Make one "
            "GPHyperPrior for each, with the same kernel, sigma and other arguments."
        )
    cure = "Build the model again with the new data."
    is_same = pt.eq(rows.scales.shape[0], rows.total)
    scales = checked(
        rows.scales, is_same, f"With {names}, the number of rows cannot change. {cure}"
    )
    rows = rows._replace(scales=scales[rows.kept], fixed=rows.fixed[rows.kept])
    return GPLikelihood.build(rows, given)
