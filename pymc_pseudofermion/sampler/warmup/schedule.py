"""Warm-up: a start, a pilot run on the surrogate, and then windows of adaptation.

Every choice follows from the seed and from counted work. The state's tuning is valid at any time,
so tuning may stop after any number of iterations.
"""

import math
from dataclasses import replace

import numpy as np

from ...gp.density import Evaluation
from ...gp.surrogate import Surrogate
from ..context import Context
from ..moves import PROPOSALS, sweep
from ..moves.base import MoveInfo, stay
from ..moves.guided import NUTS_SHARE, uncorrected
from ..options import Options
from ..state import ChainState
from ..transitions.independence import Independence
from ..warmup_state import WarmupState
from . import costs
from .adaptation import new_adapter, observe, restart, window_ends
from .calibration import guide_at, tilt_points
from .progress import progress, progressed
from .refitting import fall_back_if_low, pilot, refit
from .sizes import SIZE_AT_MODE
from .start import climb, jitter, laplace_draws, laplace_scale

# Exact forces see φ's curvature on top of the posterior's, which is about as large.
_STEP_WITH_FORCES = 0.7
# Warm-up has settled once independence moves have won in this many windows in a row.
_FITS_TO_SETTLE = 3
_RECENT_TRAJECTORIES = 50
#: The shortest round length that refits the guide and then tries the correction.
SHORTEST_WHOLE_WARMUP = 200


def _refitted_at(length: int) -> list[int]:
    # A later refit waits for a long window, and needs another one after it.
    return [end for end in window_ends(length)[:-1] if end >= 60]


def begin(options: Options, state: ChainState, length: int) -> ChainState:
    """Set out to improve the state's tuning over `length` iterations."""
    largest = PROPOSALS[state.tuning.proposal].largest_step
    adapter = new_adapter(length, state.tuning, options.target_accept, largest)
    return replace(state, warmup=WarmupState(adapter, 1, 0, (), ()))


def start(context: Context, state: ChainState, length: int) -> ChainState:
    """Find a start and a first tuning, and `begin`. This is done even for no tuning at all."""
    options, n = context.options, len(state.position)
    state, scale = _find_mode(context, begin(options, state, length))
    if scale is None:
        state = state.retuned(scale=np.eye(n), step_size=0.1 / n**0.25)
        state, draws = pilot(context, state, 200 + 4 * n)
    else:
        state, count = state.retuned(scale=scale, step_size=1.0 / n**0.25), tilt_points(n, False)
        draws = laplace_draws(context.surrogate(state), state.position, scale, count, context.rng)
    state, draws = refit(context, state, draws, final=not _refitted_at(length))
    proposal, step_size = state.tuning.proposal, state.tuning.step_size
    step_size *= 1.0 if proposal == "guided" else _STEP_WITH_FORCES
    step_size = options.step_size or min(step_size, PROPOSALS[proposal].largest_step)
    return begin(options, state.retuned(step_size=step_size).moved_to(draws[-1]), length)


def _find_mode(context: Context, state: ChainState) -> tuple[ChainState, np.ndarray | None]:
    """Return the state at the mode with the Laplace scale, or else near its start with None."""
    surrogate, n = context.surrogate(state), len(state.position)
    jittered = jitter(surrogate, state.position, np.eye(n), context.rng)
    own, common = climb(surrogate, jittered), climb(surrogate, state.position)
    # A chain keeps its own mode, so that R-hat can see several, unless it has no mass.
    mode = common if common.logp > own.logp + 15 + n else own
    refitted = Surrogate(context.density, guide_at(context, mode.position, SIZE_AT_MODE))
    mode = climb(refitted, mode.position)
    scale = laplace_scale(refitted, mode, context.rng) if math.isfinite(mode.logp) else None
    if scale is None:
        return state.moved_to(jittered), None
    return state.retuned(guide=refitted.guide).moved_to(mode.position), scale


def _tuning_move(context: Context, state: ChainState) -> tuple[ChainState, MoveInfo]:
    adapter = progress(state).adapter
    corrected_from = adapter.length - min(25, adapter.length // 10)
    if state.tuning.proposal != "guided" or adapter.count >= corrected_from:
        return sweep(context, state)
    if progress(state).n_fits >= _FITS_TO_SETTLE:
        # More draws from the surrogate would teach nothing.
        return stay(context, state)
    return uncorrected(context, state)


def _observed(state: ChainState, info: MoveInfo) -> tuple[ChainState, list[Evaluation]]:
    """Return the state that has learnt from a move, and the draws of any window that it closed."""
    known, transition = progress(state), info.transition
    steps, corrections = known.nuts_steps, known.corrections
    if transition.n_steps:
        steps = (*steps, transition.n_steps)[-_RECENT_TRAJECTORIES:]
    if not math.isnan(info.correction_acceptance):
        corrections = (*corrections, info.correction_acceptance)
    adapter, tuning, window = observe(known.adapter, state.tuning, transition)
    known = replace(known, adapter=adapter, nuts_steps=steps, corrections=corrections)
    return replace(state, tuning=tuning, warmup=known), window


def advance(context: Context, state: ChainState) -> tuple[ChainState, MoveInfo]:
    """Make one tuning iteration."""
    state, info = _tuning_move(context, state)
    state, window = _observed(state, info)
    context, known, fewest = context.at(state), progress(state), 12 + 6 * len(state.position)
    is_learning = state.tuning.proposal == "guided" and known.n_fits < _FITS_TO_SETTLE
    so_far = known.adapter.window
    if is_learning and window:
        state = _choose_move(context, state, window, fewest)
        is_good = state.tuning.independence is not None and len(window) >= 1.5 * fewest
        state = progressed(state, n_fits=known.n_fits + 1 if is_good else 0)
    elif is_learning and not state.tuning.independence and len(so_far.logps) == 2 * fewest:
        # Trajectories are dear, so a long window does not wait for its end.
        state = _choose_move(context, state, so_far.evaluations()[fewest // 2 :], fewest)
    if window and known.adapter.count in (refits := _refitted_at(known.adapter.length)):
        draws = np.array([draw.position for draw in window])
        if known.adapter.count == refits[0]:
            state = _refit_in_place(context, state, draws)
        elif is_learning and _has_drifted(state, draws):
            state = progressed(_refit_in_place(context, state, draws), n_fits=0)
    return state, info


def _has_drifted(state: ChainState, draws: np.ndarray) -> bool:
    """Say whether the chain has left the place for which the guide was made."""
    if (tilt := state.tuning.guide.tilt) is None:
        return False
    return bool(np.any(np.abs(draws.mean(axis=0) - tilt.centre) > 1.5 * draws.std(axis=0)))


def _refit_in_place(context: Context, state: ChainState, draws: np.ndarray) -> ChainState:
    fitted, _ = refit(context, state, draws, final=True, thorough=True)
    shrink = 1.0 if fitted.tuning.proposal == state.tuning.proposal else _STEP_WITH_FORCES
    step_size = shrink * fitted.tuning.step_size
    adapter, tuning = restart(progress(fitted).adapter, fitted.tuning, step_size)
    return progressed(replace(fitted, place=state.place, tuning=tuning), adapter=adapter)


def _choose_move(
    context: Context, state: ChainState, window: list[Evaluation], fewest: int
) -> ChainState:
    """Use independence moves if they give an effective draw for less work than NUTS."""
    state, draws = state.retuned(independence=None), np.array([draw.position for draw in window])
    if len(np.unique(draws, axis=0)) < 0.8 * fewest:
        return state
    surrogate, proposal = context.surrogate(state), Independence.fit(draws)
    positions = (proposal.draw(context.rng) for _ in range(40))
    trials = [Evaluation(position, surrogate.logp(position)) for position in positions]
    acceptance = proposal.expected_acceptance(window, trials)
    gps = list(zip(context.density.plans, state.tuning.guide.patterns, strict=True))
    factor = sum(plan.factor_cost(pattern.size) for plan, pattern in gps)
    solve = 10 * sum(plan.iteration_cost(pattern.size) for plan, pattern in gps) + factor
    trajectory = costs.GRADIENT * factor * float(np.mean(progress(state).nuts_steps or [3]))

    def cost(tries: int) -> float:
        moved = 1 - (1 - acceptance) ** tries
        # Users ask for a number of draws, and warm-up costs the same for good ones.
        worth = costs.effective_share(moved) ** 3
        return (solve + tries * factor + NUTS_SHARE * trajectory) / worth

    n_tries = min(range(1, 9), key=cost)
    # NUTS would also take the rest of warm-up, which by default is as long as sampling.
    if acceptance > 0.5 and cost(n_tries) < solve + 2 * trajectory:
        state = state.retuned(independence=proposal._replace(n_tries=2))
    return progressed(state, n_tries=n_tries)


def finish(context: Context, state: ChainState) -> ChainState:
    """Return the state with the tuning to keep."""
    known = progress(state)
    step_size = known.adapter.averaging.average
    if state.tuning.proposal == "guided" and len(known.corrections) >= 15:
        state = fall_back_if_low(context, state, float(np.mean(known.corrections)))
        step_size *= 1.0 if state.tuning.proposal == "guided" else _STEP_WITH_FORCES
    move = state.tuning.independence
    move = None if move is None else move._replace(n_tries=known.n_tries)
    return replace(state.retuned(step_size=step_size, independence=move), warmup=None)
