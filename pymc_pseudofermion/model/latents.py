"""The variables that Student-t noise and censored values add to a model."""

from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.basic import GammaRV, NormalRV

from ..bridge.aliases import Numbers
from ..bridge.support import extreme_values
from ..bridge.tensors import as_float_tensor, checked, constant_value, known_shape, known_value
from ..gp.noise import NoiseTerms
from .censoring import checked_sides, sides_of

Terms = NoiseTerms[TensorVariable]

_REBUILD = "Build the model again with the new data."
# Censored values start so far beyond their bounds, in sds of the observed ones.
_FIRST_EXCESS = 0.1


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


def _with_variables(terms: Terms, y: np.ndarray | None) -> Terms:
    """Give the terms weights and excesses, as variables that are in no model yet."""
    sides = terms.sides.data
    weights, excess = pt.constant(np.ones(len(sides))), pt.constant(np.empty(0))
    if constant_value(terms.nu) != np.inf:
        weights = Weights.dist(terms.nu / 2, terms.nu / 2, shape=len(sides), dtype="float64")
    if y is not None and sides.any():
        start = _FIRST_EXCESS * (y.std() or 1.0)
        excess = Excess.dist(start, shape=int(np.count_nonzero(sides)), dtype="float64")
    return terms._replace(weights=weights, excess=excess)


def noise_terms(
    likelihood: Likelihood,
    scales: TensorVariable,
    gaussian: TensorVariable,
    rows: np.ndarray | slice,
    n: int,
) -> Terms:
    """Make the terms for the observed `rows` of n."""
    lower, upper = (_bound(getattr(likelihood, name), name, rows, n) for name in ("lower", "upper"))
    sides = checked_sides(likelihood.observed, lower, upper)
    message = f"With `nu`, `lower` or `upper`, the number of rows cannot change. {_REBUILD}"
    scales = checked(scales, pt.eq(scales.shape[0], n), message)[rows]
    gaussian, nu = gaussian[rows], pt.constant(np.inf, dtype="float64")
    if likelihood.nu is None:
        scales, gaussian = scales + gaussian, pt.constant(np.zeros(len(sides)))
    else:
        nu = _degrees_of_freedom(likelihood.nu)
    terms = NoiseTerms(scales, gaussian, nu, None, lower, upper, pt.constant(sides), None)
    return _with_variables(terms, likelihood.observed)


def terms_at(terms: Terms, rows: np.ndarray, y: np.ndarray) -> Terms:
    """Keep some rows, whose values are y. They get variables of their own."""
    kept = {name: getattr(terms, name)[rows] for name in ("scales", "gaussian", "lower", "upper")}
    sides = pt.constant(np.asarray(known_value(terms.sides))[rows])
    return _with_variables(terms._replace(**kept, sides=sides), y)


def completed(y: TensorVariable, terms: Terms) -> TensorVariable:
    """Return y with each censored value in its place beyond the bound."""
    sides = terms.sides
    is_same = pt.all(pt.eq(sides_of(y, terms.lower, terms.upper), sides))
    y = checked(y, is_same, f"Other values are censored than when the model was built. {_REBUILD}")
    if terms.excess.type.shape == (0,):
        return y
    # PyTensor's running sum of booleans would be boolean too.
    counts = pt.cumsum(pt.abs(sides).astype("int64"))
    return y + sides * terms.excess[pt.maximum(counts - 1, 0)]


def register(name: str, terms: Terms, dim: str | None, present: np.ndarray | None) -> None:
    """Add the variables of the GP `name`, which observes the rows `present` along `dim`."""
    model, log = pm.modelcontext(None), pm.distributions.transforms.log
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
