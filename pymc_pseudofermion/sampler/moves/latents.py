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
from .censored import LARGEST_BLOCK, draw_excess, relax_excess
from .student import Noise, draw_floor, draw_weights, slice_tails

Solvers = Sequence[VecchiaSolver | None]

# A draw of the noise doubles an iteration's work, and adds little to a block that holds all the
# censored values. This share of iterations makes one anyway, as blocks may be rejected.
_NOISE_SHARE = 0.1


def _solvers(context: Context, state: ChainState) -> Solvers:
    if state.tuning.guide.is_exact:
        return [None] * len(context.density.plans)
    known = None if state.cache.anchor is None else state.cache.anchor.solvers
    solvers = known or solvers_at(
        context.surrogate(state), context.options.accuracy, state.position
    )
    return [solver.counting_in(context.density.work) for solver in solvers]


def _relaxed(context: Context, state: ChainState, solvers: Solvers) -> ChainState:
    split, place, anchor = context.density.split, state.place, state.cache.anchor
    if all(latent.excess is None for latent in split.roles.latents):
        return state
    (_, all_inputs), (_, all_terms) = split.values(place.position), split.noise(place.position)
    for (gp, _, other), terms in zip(split.roles.latents, all_terms, strict=True):
        if other is not None:
            settings = context.surrogate(state), gp, solvers[gp], all_inputs[gp]
            excess, change = relax_excess(*settings, terms, context.rng)
            place = place.with_other(other, np.log(excess))
            # The covariance is the same, so the anchor's solvers and its ψ still hold.
            anchor = anchor and anchor._replace(remainder=anchor.remainder + change)
    return replace(state, place=place).remembering(anchor=anchor)


def _needs_noise(context: Context) -> bool:
    """Say whether there is more to move than one block of censored values for each GP."""
    split = context.density.split
    return any(
        weights is not None or (excess is not None and len(split.others[excess]) > LARGEST_BLOCK)
        for _, weights, excess in split.roles.latents
    )


def _given_noise(context: Context, state: ChainState, solvers: Solvers) -> Place:
    place = state.place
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
    state = _relaxed(context, state, solvers)
    if _needs_noise(context) or context.rng.random() < _NOISE_SHARE:
        state = replace(state, place=_given_noise(context, state, solvers))
    return state, None
