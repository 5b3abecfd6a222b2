"""The move of Student-t weights and censored values: a draw of the noise, then each given it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...gp.density import Place
from ...gp.noise_draws import draw_noise
from ...gp.remainder import solvers_at
from ...linalg.solvers import VecchiaSolver
from ..context import Context
from ..state import ChainState
from .censored import draw_excess, relax_excess
from .student import Noise, draw_floor, draw_weights, slice_tails

Solvers = Sequence[VecchiaSolver | None]


def _solvers(context: Context, state: ChainState) -> Solvers:
    if state.tuning.guide.is_exact:
        return [None] * len(context.density.plans)
    known = None if state.cache.anchor is None else state.cache.anchor.solvers
    solvers = known or solvers_at(
        context.surrogate(state), context.options.accuracy, state.position
    )
    return [solver.counting_in(context.density.work) for solver in solvers]


def _relaxed(context: Context, state: ChainState, solvers: Solvers) -> Place:
    split, place = context.density.split, state.place
    if all(latent.excess is None for latent in split.roles.latents):
        return place
    (_, all_inputs), (_, all_terms) = split.values(place.position), split.noise(place.position)
    for (gp, _, other), terms in zip(split.roles.latents, all_terms, strict=True):
        if other is not None:
            settings = context.surrogate(state), gp, solvers[gp], all_inputs[gp]
            place = place.with_other(other, np.log(relax_excess(*settings, terms, context.rng)))
    return place


def _given_noise(context: Context, state: ChainState, solvers: Solvers, place: Place) -> Place:
    split, rng = context.density.split.given(place.others), context.rng
    (_, all_inputs), (_, all_terms) = split.values(place.position), split.noise(place.position)
    floors, noises = [draw_floor(terms, rng) for terms in all_terms], []
    if any(
        (x.scales / x.weights).min() <= floor for x, floor in zip(all_terms, floors, strict=True)
    ):
        return place
    for latent, terms, floor in zip(split.roles.latents, all_terms, floors, strict=True):
        settings = context.surrogate(state), latent.gp, context.options.accuracy, solvers[latent.gp]
        noise = Noise(draw_noise(*settings, all_inputs[latent.gp], terms, floor, rng), floor)
        if latent.excess is not None:
            excess, noise = draw_excess(terms, noise, rng)
            place = place.with_other(latent.excess, np.log(excess))
        if latent.weights is not None:
            place = place.with_other(latent.weights, np.log(draw_weights(terms, noise, rng)))
        noises.append(noise)
    return (
        slice_tails(split, place, noises, state.tuning.scale, rng) if split.roles.sliced else place
    )


def renew_latents(context: Context, state: ChainState) -> tuple[ChainState, None]:
    """Update any weights and censored values, and ν. May raise `SolveError`."""
    if not context.density.split.roles.latents:
        return state, None
    solvers = _solvers(context, state)
    place = _given_noise(context, state, solvers, _relaxed(context, state, solvers))
    return replace(state, place=place), None
