"""Pilot runs on the surrogate, in turn with fits of its guide.

Each function takes the state wherever its last pilot run ends, and returns that run's draws too.
"""

import math
from dataclasses import replace

import numpy as np

from ...gp.surrogate import Guide
from ..context import Context
from ..moves.guided import uncorrected
from ..state import ChainState
from .adaptation import new_adapter, observe
from .calibration import enlarged, improved, resized, tilt_points, tilted
from .progress import progressed

# Below this acceptance of the correction, k and m are raised.
_RAISE_BELOW = 0.6
#: Below this one, exact forces give more for the work.
LOW_ACCEPTANCE = 0.25
_TILT_ROUNDS = 5


def pilot(context: Context, state: ChainState, burn_in: int) -> tuple[ChainState, np.ndarray]:
    """Run NUTS on the surrogate, for enough draws to fit a tilt."""
    count = 2 * tilt_points(len(state.position), thorough=False)
    adapter = new_adapter(burn_in, state.tuning, context.options.target_accept)
    independence, state, draws = state.tuning.independence, state.retuned(independence=None), []
    for _ in range(max(burn_in, 4) + count):
        state, info = uncorrected(context, state)
        adapter, tuning, _ = observe(adapter, state.tuning, info.transition)
        state = replace(state, tuning=tuning)
        draws.append(state.position)
    state = state.retuned(step_size=adapter.averaging.average, independence=independence)
    return state, np.array(draws[-count:])


def refit(
    context: Context, state: ChainState, draws: np.ndarray, final: bool, thorough: bool = False
) -> tuple[ChainState, np.ndarray]:
    """Fit the guide to `draws`. If that is `final`, enlarge it or give it up where it is poor."""
    if not context.options.uses_vecchia:
        return state, draws
    guided = state.tuning.proposal == "guided"
    guide = resized(context, state.tuning.guide, draws, state.tuning.scale, guided)
    if not guided:
        return state.retuned(guide=guide), draws
    state, draws, acceptance = _follow_tilt(context, state, guide, draws, thorough)
    for _ in range(3 if final else 0):
        if acceptance >= _RAISE_BELOW:
            break
        if (larger := enlarged(context, state.tuning.guide, draws[-1])) is None:
            break
        state, draws, acceptance = _follow_tilt(context, state, larger, draws, thorough)
    return fall_back_if_low(context, state, acceptance) if final else state, draws


def _follow_tilt(
    context: Context, state: ChainState, guide: Guide, draws: np.ndarray, thorough: bool
) -> tuple[ChainState, np.ndarray, float]:
    """Fit the tilt; if that moves the surrogate far from the draws, go there and fit again."""
    last_distance = math.inf
    for remaining in reversed(range(_TILT_ROUNDS)):
        scale = state.tuning.scale
        guide, acceptance = tilted(context, guide, draws, scale, thorough)
        state, moved = pilot(context, state.retuned(guide=guide).moved_to(draws[-1]), 0)
        shift = moved.mean(axis=0) - draws.mean(axis=0)
        distance = float(np.linalg.norm(np.linalg.solve(scale, shift)))
        if distance**2 < 4 + len(shift):
            return state, moved, acceptance
        state = progressed(state.retuned(independence=None), n_fits=0)
        if distance < last_distance / 2:
            draws, last_distance = moved, distance
        elif remaining:
            # The rounds overshoot, so the surrogate's error is far from linear. The posterior
            # lies between, and needs a better factor and a curved tilt.
            draws, last_distance, thorough = draws + shift / 2, distance / 2, True
            guide = improved(context, guide, draws, scale)
    # The surrogate has left the place where its acceptance was estimated.
    return state, moved, 0.0


def fall_back_if_low(context: Context, state: ChainState, acceptance: float) -> ChainState:
    if acceptance >= LOW_ACCEPTANCE or context.options.proposal != "auto":
        return state
    context.messages.append(
        f"Only {acceptance:.0%} of guided proposals would be accepted, so this chain uses "
        "NUTS with exact forces. That is slower; the posterior is the same."
    )
    return state.retuned(proposal="nuts", independence=None)
