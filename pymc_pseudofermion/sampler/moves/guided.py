"""A transition on a cheap density, made exact by one accept step.

That density is the emulator's or, now and then or for want of one, the surrogate.
`gp.remainder` has the terms by which the surrogate differs from the posterior.
"""

import math
from collections.abc import Sequence

import numpy as np

from ...gp.density import Density, Evaluation
from ...gp.remainder import Anchor, Field, draw_fields, evaluate_remainder, solvers_at
from ...gp.tilt import Tilt
from ..context import Context
from ..emulator.density import Emulated
from ..modes import Mode, wander
from ..state import ChainState
from ..transitions.hamiltonian import Transition, acceptance_probability
from .base import MoveInfo, surrogate_here

#: The share of tries on the widened emulator, so that a tail which the fit missed is explored.
WIDE_SHARE = 0.08
# Where a draw has several tries, a rejection costs less, and a long stay in such a tail more.
_WIDE_SHARE_OF_SEVERAL = 0.25


def _on_surrogate(context: Context, state: ChainState, start: Evaluation) -> Transition:
    surrogate, tuning = context.surrogate(state), state.tuning
    modes = tuning.modes or [Mode(start.position, tuning.scale, tuning.step_size)]
    start = surrogate(start.position) if start.gradient is None else start
    depth = context.options.max_treedepth
    return wander([surrogate] * len(modes), modes, start, 1, depth, context.rng)


def _correction(context: Context, state: ChainState, mode: Mode) -> Tilt | None:
    """Match an emulator to the surrogate at its mode's centre, for the present latent variables.

    They shift the posterior and hardly change its shape. The result does not depend on θ.
    """
    split = context.density.split
    if not (split.roles.latents and state.tuning.is_emulated and mode.emulator):
        return None
    true, fitted = (
        context.surrogate(state)(mode.centre),
        Emulated(split, mode.emulator)(mode.centre),
    )
    if not math.isfinite(level := true.logp - fitted.logp):
        return None
    slope = true.gradient_less(fitted) @ mode.scale
    return Tilt(mode.centre, mode.whitening, slope, np.zeros_like(mode.scale), level)


def _propose(
    context: Context, state: ChainState, start: Evaluation, corrections: Sequence[Tilt | None]
) -> tuple[Transition, float]:
    """Return a transition that ends in a value of the surrogate, and its share of Δ."""
    tuning, rng = state.tuning, context.rng
    if not tuning.is_emulated or rng.random() < tuning.surrogate_share:
        return _on_surrogate(context, state, start), 0.0
    share = WIDE_SHARE if tuning.n_tries == 1 else _WIDE_SHARE_OF_SEVERAL
    is_wide, split = bool(rng.random() < share), context.density.split
    densities: Sequence[Density] = [
        Emulated(split, mode.emulator, is_wide, correction)
        for mode, correction in zip(tuning.modes, corrections, strict=True)
        if mode.emulator
    ]
    here, depth = densities[state.mode](state.position), context.options.max_treedepth
    transition = wander(densities, tuning.modes, here, tuning.n_transitions, depth, rng)
    there = transition.end
    if there is here:
        return transition._replace(end=start), 0.0
    end = context.surrogate(state).without_gradient(there.position)
    return transition._replace(end=end), (there.logp - here.logp) - (end.logp - start.logp)


def _take_fields(
    context: Context, state: ChainState, anchor: Anchor
) -> tuple[Anchor, tuple[Field, ...]]:
    """Return a ψ that no decision has seen, and the anchor without it."""
    if anchor.fields:
        return anchor._replace(fields=()), anchor.fields
    accuracy, work = context.options.accuracy, context.density.work
    solvers = anchor.solvers or solvers_at(context.surrogate(state), accuracy, state.position)
    [fields] = draw_fields([solver.counting_in(work) for solver in solvers], 1, context.rng)
    return anchor._replace(solvers=solvers), fields


def _with_anchor(context: Context, state: ChainState) -> ChainState:
    if state.tuning.guide.is_exact or state.cache.anchor is not None:
        return state
    # A fixed covariance has a fixed determinant, and needs no field.
    rng = context.rng if len(context.density.split.roles.covariance) else None
    settings = context.surrogate(state), context.options.accuracy
    return state.remembering(anchor=evaluate_remainder(*settings, state.position, [], rng)[0])


def _remainder_change(
    context: Context, state: ChainState, end: np.ndarray
) -> tuple[ChainState, Anchor | None, float]:
    """Return the state whose field is spent, the anchor at `end`, and the change in Δ."""
    if (anchor := state.cache.anchor) is None:
        return state, None, 0.0
    settings, fields = (
        (context.surrogate(state), context.options.accuracy, end),
        tuple[Field, ...](),
    )
    if len(context.density.split.roles.covariance):
        anchor, fields = _take_fields(context, state, anchor)
    state = state.remembering(anchor=anchor)
    with context.density.work.counting_failures():
        there, values = evaluate_remainder(
            *settings, *(([fields], context.rng) if fields else ([], None))
        )
        before = anchor.remainder + 0.5 * sum(field.energy for field in fields)
        return state, there, (values[0] if fields else there.remainder) - before
    return state, None, math.inf


def _try(
    context: Context, state: ChainState, corrections: Sequence[Tilt | None]
) -> tuple[ChainState, MoveInfo]:
    state, start = surrogate_here(context, state)
    state = _with_anchor(context, state)
    transition, delta = _propose(context, state, start, corrections)
    end, there = transition.end, None
    if np.array_equal(end.position, state.position):
        return state, MoveInfo(transition, start.logp)
    if math.isfinite(delta):
        state, there, change = _remainder_change(context, state, end.position)
        delta += change
    acceptance = acceptance_probability(delta)
    if context.rng.random() < acceptance:
        state = state.moved_to(end.position).remembering(surrogate=end, anchor=there)
    else:
        kinetic = 0.5 * context.rng.chisquare(len(start.position))
        transition = transition._replace(end=start, kinetic=kinetic, energy_error=0.0)
    return state, MoveInfo(transition, transition.end.logp, acceptance, delta)


def guided_move(context: Context, state: ChainState) -> tuple[ChainState, MoveInfo]:
    """Make the tuning's number of tries, and report the last."""
    corrections = [_correction(context, state, mode) for mode in state.tuning.modes]
    for _ in range(state.tuning.n_tries):
        state, info = _try(context, state, corrections)
    return state, info
