"""Censored values, which are ordinary ones given how far beyond its bound each lies.

Given the noise, that excess moves by about the noise's sd. Within a censored region the function
is far less certain than that, so many values also move at once with the function integrated out.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.basic import NormalRV
from scipy.special import betainc, log_ndtr, ndtri_exp

from ..bridge.aliases import Numbers
from ..bridge.pymc_internals import running_call
from ..bridge.tensors import as_float_tensor, checked, known_value
from ..runtime.machine_code import cached_jit
from ..sampler.context import Context
from ..sampler.moves import snapshot_here
from ..sampler.state import ChainState
from ..sampler.transitions.hamiltonian import acceptance_probability
from ..systems import System
from .base import Interval, LatentRV, Likelihood, NoiseDraw, Rows, Slot, Value

# A few roundings of float32, in which instruments and files often hold their readings.
_ROUNDING = 5e-7
# In sds of y. Rounding may have come before a shift, and data far from zero have more digits.
_LEAST_TOLERANCE, _MOST_TOLERANCE = 2e-6, 1e-4
# Within the first of these shares of y's quartile range from a bound, the density of values changes
# by less than the second: across a few values with ties, and across any, which can crowd towards a
# natural limit such as zero.
_OF_TIES, _OF_ANY, _MOST_PILES = (0.25, 5.0), (0.01, 100.0), 3
# A pile is compared with about so many further values, and is none if it is this likely.
_FURTHER, _CHANCE = 10, 1e-5
_MOST_DECIMALS = 8
# Censored values start so far beyond their bounds, in sds of the observed ones.
_FIRST_EXCESS = 0.1
# The precision of so many values takes 8 MB, and their sweeps about as long as a solve.
_LARGEST_BLOCK = 1024
# Each value goes nearly to the far side of its mean, so that a region moves without a random walk.
_SWEEPS, _OVERRELAXATION = 100, -0.95
# With its mean fewer sds beyond the bound, half such moves or more would cross that bound.
_LEAST_MEAN = 0.5


def sides_of(y: TensorVariable, lower: TensorVariable, upper: TensorVariable) -> TensorVariable:
    """Return -1 or 1 at a bound or within rounding of it, 0 between the bounds, and else NaN."""
    sd = y.std(axis=-1, keepdims=True)

    def is_at(bound: TensorVariable) -> TensorVariable:
        tolerance = pt.clip(_ROUNDING * abs(bound), _LEAST_TOLERANCE * sd, _MOST_TOLERANCE * sd)
        return (abs(y - bound) <= tolerance) | pt.eq(y, bound.astype("float32"))

    inside = pt.switch((lower < y) & (y < upper), 0.0, np.nan)
    return pt.switch(is_at(lower), -1.0, pt.switch(is_at(upper), 1.0, inside)).astype("float64")


def _quartile_range(y: np.ndarray) -> float:
    return float(np.ptp(np.quantile(np.unique(y), [0.25, 0.75])))


def _pile(gaps: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return the rows that crowd at the smallest of their `gaps` to a bound, beyond any chance."""
    distinct, ties = np.unique(gaps[np.isfinite(gaps)], return_counts=True)
    if len(distinct) < 2:
        return np.empty(0, int)
    # A value that was recorded in steps stands for those up to half a step further.
    step = np.diff(np.unique(y)).min(initial=np.ptp(y))
    edges, counts = distinct + step / 2, ties.cumsum()
    # The far half of the other values may be a long tail, which says nothing about the bound.
    further = np.minimum(np.maximum(counts, _FURTHER), (counts[-1] - counts) // 2 + 1)
    outer = np.searchsorted(counts, counts + further).clip(max=len(ties) - 1)
    ranks = np.arange(1, len(ties) + 1)
    has_ties = (ranks <= _MOST_PILES) & (counts > 2 * ranks)
    near, slopes = np.where(has_ties[:, None], _OF_TIES, _OF_ANY).T
    shares = np.minimum(1.0, slopes * edges / edges[outer])
    # The chance that so many of the values up to `outer` would fall into this share of the range.
    chances = betainc(counts, np.maximum(1, counts[outer] - counts), shares)
    spread = _quartile_range(y)
    is_pile = (chances < _CHANCE) & (counts > 1) & (distinct < near * spread)
    # In data that come in steps, rounding moves a bound by less than one.
    is_pile[:-1] &= (distinct[:-1] < 0.9 * np.diff(distinct)) | (ties[1:] == 1)
    # In any others, ties do not happen by chance.
    if (ties > 1).sum() <= _MOST_PILES and step < _OF_ANY[0] * spread:
        is_pile |= (ties >= _FURTHER / 2) & (distinct < _OF_TIES[0] * spread)
    return np.flatnonzero(gaps <= distinct[is_pile][0]) if is_pile.any() else np.empty(0, int)


def _rounded_bounds(y: np.ndarray, bound: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """Return the rows whose value is their bound with fewer decimals.

    Where other values are at their bounds exactly, and none of these is beyond, that is chance.
    """
    first = int(np.ceil(-np.log10(_OF_TIES[0] * (_quartile_range(y) or 1.0))))
    is_rounded = np.zeros(len(y), bool)
    for decimals in range(first, first + _MOST_DECIMALS):
        rounded = bound.round(decimals)
        is_rounded |= (y == rounded) | (y == rounded.astype("float32"))
    # A bound that has no more decimals than the data lies whole steps away from them.
    steps = np.where(is_rounded, y - bound, 0.0) / np.diff(np.unique(y)).min(initial=np.inf)
    is_rounded &= (np.abs(sides) != 1) & ~np.isclose(steps, steps.round(), 0, 1e-6)
    is_chance = (np.abs(sides) == 1).any() and not np.isnan(sides[is_rounded]).any()
    return np.flatnonzero(is_rounded & (not is_chance))


def checked_sides(y: np.ndarray | None, lower: TensorVariable, upper: TensorVariable) -> np.ndarray:
    """Return `sides_of` the observed values, or refuse those that do not go with their bounds."""
    low, high = (np.asarray(known_value(bound)) for bound in (lower, upper))
    if len(crossed := np.flatnonzero(low >= high)):
        raise ValueError(
            f"`lower` must lie below `upper`, but they are {low[crossed[0]]:g} and "
            f"{high[crossed[0]]:g}. Swap them, or leave out the one that does not apply."
        )
    if y is None:
        return np.zeros(len(low))
    y = np.asarray(y, float)
    sides = np.asarray(known_value(sides_of(pt.constant(y), lower, upper)))
    for name, bound in {"lower": low, "upper": high}.items():
        rows = _rounded_bounds(y, bound, sides)
        if len(rows) or len(rows := _pile(np.where(sides == 0, np.abs(y - bound), np.inf), y)):
            raise ValueError(
                f"{len(rows)} observed values pile up at the edge of `{name}`, such as "
                f"{y[rows[0]]:.10g} beside {bound[rows[0]]:.10g}, as if they were censored and "
                "then rounded. A censored value must equal its bound: round the bounds as the "
                f"values were. If they are not censored, give their rows an infinite `{name}`."
            )
    if len(beyond := np.flatnonzero(np.isnan(sides))):
        raise ValueError(
            f"{len(beyond)} observed values lie beyond their bounds, such as {y[beyond[0]]:g}. "
            "Check that the bounds have y's units, transform and rounding. If so, give each "
            "censored value as its bound: pass `observed=np.clip(y, lower, upper)`."
        )
    if sides.all():
        raise ValueError(
            "Every observed value is at a bound, so nothing shows the scale of the function or of "
            "the noise. Check `lower` and `upper`; for yes-or-no data, use pm.gp.Latent."
        )
    return sides


def _bound(given: Numbers | None, name: str, rows: Rows) -> TensorVariable:
    none, n = -np.inf if name == "lower" else np.inf, rows.total
    bound = as_float_tensor(none if given is None else given, name)
    if (values := known_value(bound)) is None:
        raise ValueError(f"`{name}` is random. Give the limits of the measurements as numbers.")
    if values.shape not in ((), (1,), (n,), (n, 1)):
        raise ValueError(
            f"`{name}` has shape {values.shape}, but X has {n} rows. Give one bound, or one for "
            "each row."
        )
    bound = pt.broadcast_to(bound.ravel(), (n,))[rows.kept]
    if np.isnan(np.asarray(known_value(bound))).any():
        raise ValueError(f"`{name}` has NaN values. Give {none} for a row without such a bound.")
    return bound


class ExcessRV(LatentRV, NormalRV):
    """Flat on the positive numbers, as the GP's own term holds its density. Prior draws are NaN."""

    _print_name = ("Excess", "\\operatorname{Excess}")


class Excess(Continuous):
    rv_op = ExcessRV()

    @classmethod
    def dist(cls, start: float, **kwargs: object) -> TensorVariable:
        return super().dist([np.float64(start), np.float64(np.nan)], **kwargs)

    def logp(value: TensorVariable, start: TensorVariable, _: TensorVariable) -> TensorVariable:
        return pt.switch(value >= 0, 0.0, -np.inf)


@cached_jit(error_model="numpy", fastmath={"contract"})
def _overrelax(
    precision: np.ndarray,
    slope: np.ndarray,
    x: np.ndarray,
    order: np.ndarray,
    normals: np.ndarray,
    exponentials: np.ndarray,
) -> None:
    """Sweep over a normal density that is cut off at zero (Adler, 1981), in place."""
    for sweep in range(len(normals)):
        for i in order:
            row = precision[i]
            sd, mean = 1 / math.sqrt(row[i]), x[i] - slope[i] / row[i]
            if mean > _LEAST_MEAN * sd:
                # Near the bound, a far value's mirror image is cut off. A plain draw frees it.
                pull = 0.0 if exponentials[1, sweep, i] > 2 * mean / sd else _OVERRELAXATION
                new = mean + pull * (x[i] - mean) + math.sqrt(1 - pull**2) * sd * normals[sweep, i]
                is_accepted = new > 0
            else:
                # The far side is cut off, so propose from an exponential density (Robert, 1995).
                best = 2 * sd * sd / (math.hypot(mean, 2 * sd) - mean)
                new = best * exponentials[0, sweep, i]
                loss = ((new - best) ** 2 - (x[i] - best) ** 2) * row[i] / 2
                is_accepted = new > 0 and exponentials[1, sweep, i] > loss
            if is_accepted:
                step, x[i] = new - x[i], new
                for j in range(len(x)):
                    slope[j] += step * row[j]


def _block(places: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Choose the nearest of some places, shape (D, count), to a random one of them."""
    distances = ((places - places[:, [rng.integers(places.shape[1])]]) ** 2).sum(axis=0)
    return np.sort(np.argsort(distances, kind="stable")[:_LARGEST_BLOCK])


@dataclass(frozen=True, eq=False, kw_only=True)
class Censored(Likelihood):
    arguments, variable = ("lower", "upper"), "excess"

    lower: Value
    upper: Value
    #: -1 for a value at its lower bound, 1 at its upper one, and otherwise 0.
    sides: Value

    @classmethod
    def build(cls, rows: Rows, arguments: dict[str, Value]) -> Self:
        lower, upper = (_bound(arguments.get(name), name, rows) for name in cls.arguments)
        return cls(lower=lower, upper=upper, sides=pt.constant(checked_sides(rows.y, lower, upper)))

    def latent_rows(self) -> tuple[str, np.ndarray]:
        return "censored", np.flatnonzero(np.asarray(known_value(self.sides)))

    def prior(self, n: int, y: np.ndarray | None) -> TensorVariable | None:
        if y is None or not (count := len(self.latent_rows()[1])):
            return None
        return Excess.dist(_FIRST_EXCESS * (y.std() or 1.0), shape=count, dtype="float64")

    def completed(self, y: TensorVariable) -> TensorVariable:
        is_same = pt.all(pt.eq(sides_of(y, self.lower, self.upper), self.sides))
        cure = "Build the model again with the new data."
        y = checked(y, is_same, f"Other values are censored than when the model was built. {cure}")
        if self.latent.type.shape == (0,):
            return y
        if running_call(pm.sample_smc):
            raise ValueError(
                "pm.sample_smc begins with draws from the prior, and censored values have none. "
                "Use pm.sample(step=PseudofermionGibbsHMC())."
            )
        # PyTensor's running sum of booleans would be boolean too.
        counts = pt.cumsum(pt.abs(self.sides).astype("int64"))
        return y + self.sides * self.latent[pt.maximum(counts - 1, 0)]

    def recorded(self, values: Value) -> Value:
        return values.clip(self.lower, self.upper)

    def interval(self, observed: Interval) -> Interval:
        low, high = observed
        return Interval(
            np.where(self.sides < 0, -np.inf, low), np.where(self.sides > 0, np.inf, high)
        )

    def _swept(
        self, system: System, residual: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Move one block on the surrogate. Return the excess and the residual after that."""
        censored, whitener = np.flatnonzero(self.sides), system.whitener
        block = _block(system.covariance.features[list(system.formula.geometry)][:, censored], rng)
        rows, moved = censored[block], self.latent[block]
        sides = self.sides[rows]
        slope = sides * whitener.transposed(whitener.forward(residual[None]))[0, rows]
        precision = np.ascontiguousarray(
            system.factor.precision_among(rows) * np.outer(sides, sides)
        )
        # An order and its reverse are equally likely, which makes the sweeps reversible.
        order, normals = rng.permutation(len(rows)), rng.standard_normal((_SWEEPS, len(rows)))
        exponentials = rng.standard_exponential((2, *normals.shape))
        _overrelax(precision, slope, moved, order, normals, exponentials)
        excess, residual = self.latent.copy(), residual.copy()
        residual[rows] += sides * (moved - excess[block])
        excess[block] = moved
        return excess, residual

    def update(self, context: Context, state: ChainState, slot: Slot) -> ChainState:
        state, here = snapshot_here(context, state)
        system, before, rng = here.systems[slot.gp], here.residuals[slot.gp], context.rng
        excess, after = self._swept(system, before, rng)
        old, new = system.remainder(context.solving, residuals=[before, after]).of_residuals
        change = (new - old) / 2
        if not (system.is_exact or rng.random() < acceptance_probability(change)):
            excess, change = self.latent, 0.0
        known, place = state.cache.remainder, state.place.with_other(slot.other, np.log(excess))
        # The covariance is the same, so any unused ψ still holds.
        remainder = known._replace(value=known.value + change) if known else None
        return replace(state, place=place).remembering(remainder=remainder)

    @property
    def needs_noise(self) -> bool:
        return len(self.latent) > _LARGEST_BLOCK

    def given_noise(self, noise: NoiseDraw, rng: np.random.Generator) -> tuple[Value, NoiseDraw]:
        rows = np.flatnonzero(self.sides)
        sides, sd = self.sides[rows], np.sqrt(noise.variances[rows])
        least = sides * noise.values[rows] - self.latent
        outwards = -sd * ndtri_exp(log_ndtr(-least / sd) - rng.standard_exponential(len(rows)))
        # Millions of sds out, the difference is lost to rounding.
        excess = np.where(outwards > least, outwards - least, self.latent)
        values = noise.values.copy()
        values[rows] = sides * (least + excess)
        return np.log(excess), noise._replace(values=values)
