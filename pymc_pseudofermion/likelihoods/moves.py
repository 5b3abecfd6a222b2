"""An iteration's moves of the latent variables: each one's own, and then all given the noise."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from ..gp.density import Place, rows_of
from ..linalg.solvers import Solving
from ..sampler.context import Context
from ..sampler.moves import snapshot_here
from ..sampler.state import ChainState
from ..sampler.transitions.slicing import slice_offset
from ..systems import System
from .base import NoiseDraw, Slot
from .combined import GPLikelihood, Kinds
from .gaussian import Carry, Gaussian, ScaleMixture, normal_logp

# A draw of the noise doubles an iteration's work. Where no likelihood needs one, this share of
# iterations makes one anyway, as their own moves may be rejected.
_NOISE_SHARE = 0.1
# A floor is at most this share of the least scale, so that hardly any weight is too large for it.
# It is lower by an exponential number of nats, at this rate, so that any weight can be reached.
_FLOOR_SHARE, _FLOOR_RATE = 0.01, 2.0
# ν and the scale lie along a ridge, which one pass over them does not cross.
_PASSES = 2
# A slice's first width: for a hyperparameter in its sds, and for ν on the sampler's scale.
_WIDTH_IN_SDS, _WIDTH_OF_NU = 4.0, 0.5
# The likelihood is flat in a large ν, so the last pass is wider by up to this factor.
_WIDEST = 50.0
# How far ν may be moved from its initial value, on the sampler's scale.
_FARTHEST = 100.0
# Hardly any weight is larger, and so needs more accurate products.
_LARGE_WEIGHT = 16.0

#: Those of the GPs that have a slot, by their index.
Likelihoods = Mapping[int, GPLikelihood]


class Entry(NamedTuple):
    """One number of a place: in its position if `other` is None, and else in that of its others."""

    other: int | None
    flat_index: int

    def shifted(self, place: Place, offset: float) -> Place:
        array = np.array(place.position if self.other is None else place.others[self.other])
        array.flat[self.flat_index] += offset
        return (
            Place(array, place.others)
            if self.other is None
            else place.with_other(self.other, array)
        )


def draw_noise(
    system: System,
    residual: np.ndarray,
    noise: Gaussian,
    floor: float,
    rng: np.random.Generator,
    solving: Solving,
) -> NoiseDraw:
    """Draw the noise given the data, by moving a draw from the prior onto them."""
    variances = noise.variances - floor
    for_function, for_noise = rng.standard_normal((2, len(variances)))
    function = system.with_noise(noise.fixed + floor, usual=noise.scales + noise.fixed)
    values = np.sqrt(variances) * for_noise
    gap = residual - values - function.device.get(function.root(for_function[None], solving))
    [solution] = system.device.get(system.solve(gap, solving))
    return NoiseDraw(values + variances * solution, variances, floor)


def _carried_logp(carry: Carry, noise: Gaussian, draw: NoiseDraw) -> float:
    """Return the log density of the weights that go with `noise`, of the draw and of its floor."""
    if not 0 <= (depth := np.log(_FLOOR_SHARE * noise.scales.min() / draw.floor)) < math.inf:
        return -math.inf
    logs, prior = carry(noise)
    likelihood = normal_logp(draw.values, noise.scales * np.exp(-logs) - draw.floor)
    return float(prior + likelihood.sum() - _FLOOR_RATE * depth)


@dataclass(frozen=True, eq=False)
class LatentMoves:
    """The `Latents` of a model.

    `evaluate` gives the likelihoods at a place, after the log density of all terms but the GPs and
    the carried weights. `sliced` are the entries that carry those along.
    """

    evaluate: Callable[[Place], tuple[float, Likelihoods]]
    kinds: Mapping[int, Kinds]
    slots: Sequence[Slot]
    sliced: Sequence[Entry]

    @property
    def own_entries(self) -> list[int]:
        return [entry.flat_index for entry in self.sliced if entry.other is None]

    def hardest(self, others: tuple[np.ndarray, ...]) -> tuple[np.ndarray, ...]:
        weights = {
            x.other for x in self.slots if issubclass(self.kinds[x.gp][x.part], ScaleMixture)
        }
        large = np.log(_LARGE_WEIGHT)
        return tuple(np.full_like(x, large) if i in weights else x for i, x in enumerate(others))

    def start(self, context: Context, place: Place) -> Place:
        all_inputs, likelihoods = context.density.inputs(place.position), self.evaluate(place)[1]
        for gp, part, other in self.slots:
            inputs, likelihood = all_inputs[gp], likelihoods[gp]
            points = inputs.features[list(context.density.plans[gp].formula.geometry)].T
            is_bounded = likelihood.interval(inputs.residual).is_bounded
            values = likelihood.parts[part].start(points, inputs.residual, is_bounded)
            place = place if values is None else place.with_other(other, values)

        def misfit(offset: float, start: Place, entry: Entry) -> float:
            others = entry.shifted(start, offset).others
            logp = context.density.split.given(others).values(start.position)[0]
            return float(np.arcsinh(np.nan_to_num(-logp, nan=np.inf)))

        # A vague prior starts ν at its mean, where these weights would have no density at all.
        for entry in (entry for entry in self.sliced if entry.other is not None):
            best = minimize_scalar(misfit, bounds=(-_FARTHEST, _FARTHEST), args=(place, entry))
            place = entry.shifted(place, best.x) if best.fun < misfit(0.0, place, entry) else place
        return place

    def update(self, context: Context, state: ChainState) -> ChainState:
        likelihoods = self.evaluate(state.place)[1]
        for slot in self.slots:
            before = state.place
            state = likelihoods[slot.gp].parts[slot.part].update(context, state, slot)
            if state.place is not before:
                context, likelihoods = context.at(state), self.evaluate(state.place)[1]
        is_needed = any(likelihoods[slot.gp].parts[slot.part].needs_noise for slot in self.slots)
        if is_needed or context.rng.random() < _NOISE_SHARE:
            return self._given_noise(context, state, likelihoods)
        return state

    def _given_noise(self, context: Context, state: ChainState, known: Likelihoods) -> ChainState:
        (state, here), place, rng = snapshot_here(context, state), state.place, context.rng
        floors, draws = {}, {}
        for gp, likelihood in known.items():
            depth = rng.exponential(1 / _FLOOR_RATE)
            floors[gp] = _FLOOR_SHARE * float(likelihood.noise.scales.min()) * math.exp(-depth)
        if any(known[gp].noise.variances.min() <= floor for gp, floor in floors.items()):
            return state
        for gp, likelihood in known.items():
            system, residual = here.systems[gp], here.residuals[gp]
            draw = draw_noise(system, residual, likelihood.noise, floors[gp], rng, context.solving)
            # The noise's own weights come last, as all before them need its variances.
            for _, part, other in (slot for slot in self.slots[::-1] if slot.gp == gp):
                values, draw = likelihood.parts[part].given_noise(draw, rng)
                place = place.with_other(other, values)
            draws[gp] = draw
        if self.sliced:
            place = self._slice(place, draws, state.tuning.scale, rng)
        return replace(state, place=place)

    def _slice(
        self, place: Place, draws: dict[int, NoiseDraw], scale: np.ndarray, rng: np.random.Generator
    ) -> Place:
        """Move each of the `sliced` entries given the noise, and carry the weights along."""
        before, carries = self.evaluate(place)[1], dict[Slot, Carry]()
        for slot in self.slots:
            part = before[slot.gp].parts[slot.part]
            if carry := getattr(type(part), "carry", None):
                carries[slot] = carry(part, draws[slot.gp])

        def logp(start: Place, entry: Entry, offset: float) -> float:
            prior, there = self.evaluate(entry.shifted(start, offset))
            pairs = carries.items()
            return prior + sum(_carried_logp(x, there[s.gp].noise, draws[s.gp]) for s, x in pairs)

        for count, entry in product(range(_PASSES), self.sliced):
            width = _WIDTH_OF_NU * _WIDEST ** (rng.random() * (count == _PASSES - 1))
            if entry.other is None:
                width = _WIDTH_IN_SDS * float(
                    np.linalg.norm(rows_of(scale, np.array([entry.flat_index])))
                )
            place = entry.shifted(place, slice_offset(partial(logp, place, entry), width, rng))
        after = self.evaluate(place)[1]
        for slot, carry in carries.items():
            place = place.with_other(slot.other, carry(after[slot.gp].noise)[0])
        return place
