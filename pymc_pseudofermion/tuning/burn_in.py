"""Typical latent variables, which the search for the posterior's modes is made at."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..errors import SolveError
from ..gp.cells import whitening_of
from ..gp.surrogate import Guide
from ..sampler.context import Context
from ..sampler.modes import Modes
from ..sampler.state import ChainState
from .search.climbing import climb
from .search.levels import SIZE_AT_MODE
from .search.sizes import ordered_at
from .search.survey import on_all_rows, outline

# A round is so many moves of the latent variables, and a climb of at most so many gradients.
_MOVES, _GRADIENTS = 4, 10
# While the hyperparameters drift, one round's step goes on from the last. Then they turn back.
_REVERSALS, _MOST_ROUNDS = 3, 60


def burnt_in(context: Context, state: ChainState) -> ChainState:
    """Alternate moves of the latent variables with climbs, until the hyperparameters settle.

    The result depends on no chain's seed, so that chains can share it.
    """
    if (latents := context.latents) is None:
        return state
    context = replace(context.counted_apart(), rng=np.random.default_rng(0))
    state = replace(state, place=latents.start(context, state.place))
    context, by_cholesky = context.at(state), state.tuning.guide.uses_cholesky
    first = outline(context, state.position)
    spread, peak = first.spread, on_all_rows(context, first)[1].peaks[-1][0]
    scale, sizes = peak.scale, [SIZE_AT_MODE] * len(context.density.plans)
    guide = Guide() if by_cholesky else ordered_at(context, peak.position, sizes)
    tuning = replace(state.tuning, modes=Modes.single(peak.position, scale), guide=guide)
    state = replace(state, tuning=tuning).moved_to(peak.position)
    last_step, reversals = np.zeros(len(scale)), 0
    for _ in range(_MOST_ROUNDS):
        before = state.position
        for _ in range(_MOVES):
            with suppress(SolveError):
                state = latents.update(context.at(state), state)
        surrogate = context.at(state).surrogate(state).near(state.position)
        if math.isfinite((here := surrogate(state.position)).logp) and not spread.is_held.all():
            top = climb(surrogate, here, scale[:, ~spread.is_held], _GRADIENTS, lambda x: False)
            state = state.moved_to(top.position)
        step = whitening_of(scale) @ (state.position - before)
        last_step, reversals = step, reversals + (step @ last_step <= 0)
        # The first step has none before it, and counts as one.
        if reversals > _REVERSALS:
            break
    return state
