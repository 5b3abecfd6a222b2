"""The variables that Student-t noise and censored values add to a model."""

import warnings
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.basic import GammaRV, NormalRV

from ..bridge.aliases import Numbers
from ..bridge.support import extreme_values
from ..bridge.tensors import as_float_tensor, checked, known_shape, known_value
from ..gp.noise import NoiseTerms
from .arguments import Dims

Terms = NoiseTerms[TensorVariable]

_REBUILD = "Build the model again with the new data."
# Censored values start so far beyond their bounds, in sds of the observed ones.
_FIRST_EXCESS = 0.1
# A value so few sds from its bound was probably meant to equal it.
_ROUNDING = 1e-6


class WeightsRV(GammaRV):
    """Gamma(ν/2, ν/2), in a type of its own by which the step knows it."""


class Weights(pm.Gamma):
    rv_op = WeightsRV()


class ExcessRV(NormalRV):
    """Flat on the positive numbers, as the GP's own term holds its density. Prior draws are NaN."""

    _print_name = ("Excess", "\\operatorname{Excess}")


class Excess(Continuous):
    rv_op = ExcessRV()

    @classmethod
    def dist(cls, start: float, **kwargs: object) -> TensorVariable:
        return super().dist([np.float64(start), np.float64(np.nan)], **kwargs)

    def logp(value: TensorVariable, start: TensorVariable, _: TensorVariable) -> TensorVariable:
        return pt.switch(value >= 0, 0.0, -np.inf)


class Likelihood(NamedTuple):
    """The user's arguments, and the values of y that are not missing."""

    nu: Numbers | None
    lower: Numbers | None
    upper: Numbers | None
    observed: np.ndarray | None


def _degrees_of_freedom(given: Numbers) -> TensorVariable:
    nu = as_float_tensor(given, "nu")
    if known_shape(nu, "nu") not in ((), (1,)):
        raise ValueError(f"nu has shape {known_shape(nu, 'nu')}. Give one value for all points.")
    nu = nu.reshape(()) if nu.ndim else nu
    if (value := known_value(nu)) is not None and not 0 < value < np.inf:
        raise ValueError(
            f"nu must be positive and finite, not {value:g}. 4 suits data with outliers; for "
            "Gaussian noise, leave it out."
        )
    if (least := min(extreme_values(nu), default=0.0)) < 0:
        raise ValueError(
            f"nu must be positive, but its prior lets it be {least:.3g}. Use a prior such as "
            "pm.Gamma('nu', 2, 0.1)."
        )
    return nu


def _bound(given: Numbers | None, name: str, rows: np.ndarray | slice, n: int) -> TensorVariable:
    none = -np.inf if name == "lower" else np.inf
    bound = as_float_tensor(none if given is None else given, name)
    if (values := known_value(bound)) is None:
        raise ValueError(f"`{name}` is random. Give the limits of the measurements as numbers.")
    if values.shape not in ((), (1,), (n,), (n, 1)):
        raise ValueError(
            f"`{name}` has shape {values.shape}, but X has {n} rows. Give one bound, or one for "
            "each row."
        )
    bound = pt.broadcast_to(bound.ravel(), (n,))[rows]
    if np.isnan(np.asarray(known_value(bound))).any():
        raise ValueError(f"`{name}` has NaN values. Give {none} for a row without such a bound.")
    return bound


def _sides(y: TensorVariable, lower: TensorVariable, upper: TensorVariable) -> TensorVariable:
    """Return -1 or 1 at a bound, 0 between the bounds, and NaN beyond them."""
    # Data that were stored in float32 lie at the rounded bound.
    at_lower, at_upper = (pt.eq(y, x) | pt.eq(y, x.astype("float32")) for x in (lower, upper))
    inside = pt.switch((lower < y) & (y < upper), 0.0, np.nan)
    return pt.switch(at_lower, -1.0, pt.switch(at_upper, 1.0, inside)).astype("float64")


def _are_near(y: np.ndarray, *bounds: np.ndarray) -> bool:
    return any((np.abs(y - bound) < _ROUNDING * y.std()).any() for bound in bounds)


def _censoring(y: np.ndarray | None, lower: TensorVariable, upper: TensorVariable) -> np.ndarray:
    low, high = (np.asarray(known_value(bound)) for bound in (lower, upper))
    if len(crossed := np.flatnonzero(low >= high)):
        raise ValueError(
            f"`lower` must lie below `upper`, but they are {low[crossed[0]]:g} and "
            f"{high[crossed[0]]:g}. Swap them, or leave out the one that does not apply."
        )
    if y is None:
        return np.zeros(len(low))
    sides = np.asarray(known_value(_sides(pt.constant(y), lower, upper)))
    if len(beyond := np.flatnonzero(np.isnan(sides))):
        raise ValueError(
            f"{len(beyond)} observed values lie beyond their bounds, such as {y[beyond[0]]:g}. A "
            "censored value is given as its bound: pass `observed=np.clip(y, lower, upper)`."
        )
    if not sides.any() and _are_near(y, low, high):
        warnings.warn(
            "No value is censored, but some lie within rounding of a bound. A censored value must "
            "equal its bound exactly: set it to that very number.",
            stacklevel=2,
        )
    if sides.all():
        raise ValueError(
            "Every observed value is at a bound, so nothing shows the scale of the function or of "
            "the noise. Check `lower` and `upper`; for yes-or-no data, use pm.gp.Latent."
        )
    return sides


def noise_terms(
    likelihood: Likelihood,
    scales: TensorVariable,
    gaussian: TensorVariable,
    rows: np.ndarray | slice,
    n: int,
) -> Terms:
    """Make the terms for the observed `rows` of n, with variables that are in no model yet."""
    lower, upper = (_bound(getattr(likelihood, name), name, rows, n) for name in ("lower", "upper"))
    sides, y = _censoring(likelihood.observed, lower, upper), likelihood.observed
    message = f"With `nu`, `lower` or `upper`, the number of rows cannot change. {_REBUILD}"
    scales = checked(scales, pt.eq(scales.shape[0], n), message)[rows]
    gaussian, nu = gaussian[rows], pt.constant(np.inf, dtype="float64")
    weights, excess = pt.constant(np.ones(len(sides))), pt.constant(np.empty(0))
    if likelihood.nu is None:
        scales, gaussian = scales + gaussian, pt.constant(np.zeros(len(sides)))
    else:
        nu = _degrees_of_freedom(likelihood.nu)
        weights = Weights.dist(nu / 2, nu / 2, shape=len(sides), dtype="float64")
    if y is not None and sides.any():
        start = _FIRST_EXCESS * (y.std() or 1.0)
        excess = Excess.dist(start, shape=int(np.count_nonzero(sides)), dtype="float64")
    return NoiseTerms(scales, gaussian, nu, weights, lower, upper, pt.constant(sides), excess)


def completed(y: TensorVariable, terms: Terms) -> TensorVariable:
    """Return y with each censored value in its place beyond the bound."""
    sides = terms.sides
    is_same = pt.all(pt.eq(_sides(y, terms.lower, terms.upper), sides))
    y = checked(y, is_same, f"Other values are censored than when the model was built. {_REBUILD}")
    if terms.excess.type.shape == (0,):
        return y
    # PyTensor's running sum of booleans would be boolean too.
    counts = pt.cumsum(pt.abs(sides).astype("int64"))
    return y + sides * terms.excess[pt.maximum(counts - 1, 0)]


def register(name: str, terms: Terms, dims: Dims, present: np.ndarray | None) -> None:
    """Add the variables of the GP `name`, which observes the rows `present`, to the model."""
    model, log = pm.modelcontext(None), pm.distributions.transforms.log
    dim = dims[-1] if isinstance(dims, tuple) else None
    numbers = range(len(terms.sides.data)) if present is None else np.flatnonzero(present).tolist()
    labels, prefix = model.coords.get(dim) or numbers, model.name_for(name).replace("::", "_")
    if terms.weights.owner:
        if dim is None:
            model.add_coord(dim := f"{prefix}_row", labels)
        model.register_rv(terms.weights, f"{name}_weights", dims=(dim,))
    if terms.excess.owner:
        rows, own = np.flatnonzero(terms.sides.data), f"{prefix}_censored"
        model.add_coord(own, [labels[row] for row in rows])
        model.register_rv(terms.excess, f"{name}_excess", dims=(own,), default_transform=log)
