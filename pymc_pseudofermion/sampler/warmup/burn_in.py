"""Typical weights and censored values, which the search for the posterior's modes is made at."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy.spatial import cKDTree

from ...errors import SolveError
from ...gp.cells import whitening_of
from ...gp.density import Place
from ..context import Context
from ..moves.latents import renew_latents
from ..search.climbing import climb
from ..search.peaks import SIZE_AT_MODE, find_peaks
from ..search.priors import prior_spread
from ..search.sizes import ordered_at
from ..state import ChainState

# A value is compared with the median of so many near it, which a few outliers do not move.
_NEIGHBOURS = 8
# A round is so many moves of the latent variables, and a climb of at most so many gradients.
_MOVES, _GRADIENTS = 4, 10
# While the hyperparameters drift, one round's step goes on from the last. Then they turn back.
_REVERSALS, _MOST_ROUNDS = 3, 60


def _outliers_discounted(context: Context, place: Place) -> Place:
    """Give small weights to values far from their neighbours, or the kernel would fit them."""
    density = context.density
    all_inputs, (_, all_terms) = density.inputs(place.position), density.split.noise(place.position)
    for (gp, other, _), terms in zip(density.split.roles.latents, all_terms, strict=True):
        features, residual = all_inputs[gp].features, all_inputs[gp].residual
        if other is None or len(residual) <= _NEIGHBOURS:
            continue
        points = features[list(density.plans[gp].formula.geometry)].T
        misses = residual - np.median(residual)
        # A tree cannot split equal points, and would search them all for each.
        if points.shape[1] and 2 * _NEIGHBOURS * len(np.unique(points, axis=0)) > len(points):
            near = cKDTree(points).query(points, _NEIGHBOURS + 1, eps=1.0)[1][:, 1:]
            misses = residual - np.median(residual[near], axis=1)
        if (usual := np.quantile(np.abs(misses[terms.sides == 0]), 0.68)) > 0:
            nu = min(float(terms.nu), 4.0)
            place = place.with_other(other, np.log((nu + 1) / (nu + (misses / usual) ** 2)))
    return place


def burnt_in(context: Context, state: ChainState) -> ChainState:
    """Alternate moves of the latent variables with climbs, until the hyperparameters settle.

    The result depends on no chain's seed, so that chains can share it.
    """
    if not context.density.split.roles.latents:
        return state
    context = replace(context.counted_apart(), rng=np.random.default_rng(0))
    state = replace(state, place=_outliers_discounted(context, state.place))
    context, is_exact = context.at(state), state.tuning.guide.is_exact
    spread = prior_spread(context.density.split, state.position)
    if not (peaks := find_peaks(context, spread, state.position, is_exact)):
        return state
    scale, sizes = peaks[0].scale, [SIZE_AT_MODE] * len(context.density.plans)
    state = state.moved_to(peaks[0].position).retuned(scale=scale)
    if not is_exact:
        state = state.retuned(guide=ordered_at(context, state.position, sizes))
    last_step, reversals = np.zeros(len(scale)), 0
    for _ in range(_MOST_ROUNDS):
        before = state.position
        for _ in range(_MOVES):
            with suppress(SolveError):
                state, _ = renew_latents(context.at(state), state)
        surrogate = context.at(state).surrogate(state)
        if math.isfinite((here := surrogate(state.position)).logp) and not spread.is_held.all():
            top = climb(surrogate, here, scale[:, ~spread.is_held], _GRADIENTS, lambda x: False)
            state = state.moved_to(top.position)
        step = whitening_of(scale) @ (state.position - before)
        last_step, reversals = step, reversals + (step @ last_step <= 0)
        # The first step has none before it, and counts as one.
        if reversals > _REVERSALS:
            break
    return state
