"""Typical values of any latent variables and of many effects, at which the search is made.

Their joint mode with the hyperparameters lies far from the posterior's mass.
"""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..errors import SolveError
from ..gp.surrogate import Guide
from ..sampler.context import Context
from ..sampler.modes import Block, Mode, Modes
from ..sampler.state import ChainState, Tuning
from .pilot import run_pilot
from .search.climbing import climb
from .search.levels import SIZE_AT_MODE
from .search.priors import Spread
from .search.sections import Part, Section
from .search.sizes import ordered_at
from .search.survey import on_all_rows, outline, scale_of

# A round is so many moves of the latent variables, so many of the effects, which is enough to tune
# their scale, and a climb of at most so many gradients.
_MOVES, _MOVES_OF_EFFECTS, _GRADIENTS = 4, 36, 10
# While the hyperparameters drift, one round's step goes on from the last. Then they turn back.
_REVERSALS, _MOST_ROUNDS = 3, 60


def _with_other_effects(
    context: Context, state: ChainState, part: Part, tuning: Tuning
) -> tuple[ChainState, Tuning]:
    """Move all entries that reach no covariance by NUTS, with one factor."""
    section, start = (
        Section(context.surrogate(state), part, state.position),
        state.position[part.entries],
    )
    density = section.given(section.whiteners(start))
    tuning, draws, _ = run_pilot(context, density, tuning, (0,), _MOVES_OF_EFFECTS, start)
    return state.moved_to(section.position(draws[-1])), tuning


def _of_means(context: Context, state: ChainState, spread: Spread) -> tuple[Part, Tuning]:
    entries = np.setdiff1d(np.arange(len(state.position)), context.density.split.roles.covariance)
    modes = Modes.single(state.position[entries], 0.1 * spread.units[entries])
    part = Part(entries, range(len(context.density.plans)), spread.of(entries))
    return part, replace(state.tuning, modes=modes)


def burnt_in(context: Context, state: ChainState) -> tuple[ChainState, tuple[Block, ...]]:
    """Alternate their moves with climbs, until the hyperparameters settle.

    Also returns the effects' block, if there are any. Neither depends on a chain's seed.
    """
    latents, roles = context.latents, context.density.split.roles
    if latents is None and not roles.has_many_effects:
        return state, ()
    context = replace(context.counted_apart(), rng=np.random.default_rng(0))
    state = replace(state, place=latents.start(context, state.place) if latents else state.place)
    first = outline(context := context.at(state), state.position)
    (level, found), spread = on_all_rows(context, first), first.spread
    scale, sizes = scale_of(level, found), [SIZE_AT_MODE] * len(context.density.plans)
    is_exact = state.tuning.guide.uses_cholesky
    guide = Guide() if is_exact else ordered_at(context, found.position, sizes)
    # Latent variables' moves take their steps' lengths from this scale.
    modes = Modes.single(found.position, np.linalg.norm(scale, axis=1))
    state = replace(state, tuning=replace(state.tuning, modes=modes, guide=guide))
    state, (part, of_means) = state.moved_to(found.position), _of_means(context, state, spread)
    effects, free = np.flatnonzero(spread.is_effect), scale[:, ~first.parts[-1].spread.is_held]
    whitening, last_step, reversals = np.linalg.pinv(free), np.zeros(free.shape[1]), 0
    for _ in range(_MOST_ROUNDS):
        before = state.position
        with suppress(SolveError):
            if latents:
                for _ in range(_MOVES):
                    state = latents.update(context.at(state), state)
            if len(effects):
                state, of_means = _with_other_effects(context.at(state), state, part, of_means)
        surrogate = context.at(state).surrogate(state).near(state.position)
        if math.isfinite((here := surrogate(state.position)).logp) and free.size:
            state = state.moved_to(
                climb(surrogate, here, free, _GRADIENTS, lambda x: False).position
            )
        step = whitening @ (state.position - before)
        last_step, reversals = step, reversals + (step @ last_step <= 0)
        # The first step has none before it, and counts as one.
        if reversals > _REVERSALS:
            break
    sds = of_means.modes.blocks[0].modes[0].scale[np.isin(part.entries, effects)]
    return state, (Block(effects, (Mode(state.position[effects], sds),)),) * bool(len(effects))
