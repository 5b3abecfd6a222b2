"""A transition on a cheap density, made exact by one accept step.

That density is the emulator's or, now and then or for want of one, the surrogate.
`gp.remainder` has the terms by which the surrogate differs from the posterior.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...gp.density import Evaluation
from ...gp.remainder import Anchor, Field, draw_fields, evaluate_remainder, solvers_at
from ..context import Context
from ..emulator.density import Emulated
from ..modes import Mode, by_nuts, swing, wander
from ..state import ChainState
from ..transitions.hamiltonian import Transition, acceptance_probability
from .base import MoveInfo, surrogate_here
from .matching import matched

#: The share of tries on the widened emulator, so that a tail which the fit missed is explored.
WIDE_SHARE = 0.08
# Where a draw has several tries, a rejection costs less, and a long stay in such a tail more.
_WIDE_SHARE_OF_SEVERAL = 0.25


def _on_surrogate(context: Context, state: ChainState, start: Evaluation) -> Transition:
    surrogate, tuning = context.surrogate(state), state.tuning
    modes = tuning.modes or [Mode(start.position, tuning.scale, tuning.step_size)]
    start = surrogate(start.position) if start.gradient is None else start
    depth = context.options.max_treedepth
    return wander([surrogate] * len(modes), modes, start, 1, by_nuts(depth), context.rng)


def _emulators(context: Context, state: ChainState) -> list[Emulated]:
    """Return each mode's emulator, for the present latent variables. None depends on θ."""
    split, modes = context.density.split, state.tuning.modes
    if not state.tuning.is_emulated:
        return []
    fitted = [Emulated(split, mode.emulator) for mode in modes if mode.emulator]
    if not split.roles.latents:
        return fitted
    surrogate = context.surrogate(state)
    return [matched(x, mode, surrogate) for x, mode in zip(fitted, modes, strict=True)]


def _propose(
    context: Context, state: ChainState, start: Evaluation, emulators: Sequence[Emulated]
) -> tuple[Transition, float]:
    """Return a transition that ends in a value of the surrogate, and its share of Δ."""
    tuning, rng = state.tuning, context.rng
    if not tuning.is_emulated or rng.random() < tuning.surrogate_share:
        return _on_surrogate(context, state, start), 0.0
    share = WIDE_SHARE if tuning.n_tries == 1 else _WIDE_SHARE_OF_SEVERAL
    is_wide = bool(rng.random() < share)
    densities = [replace(emulated, is_wide=is_wide) for emulated in emulators]
    count, in_mode = tuning.n_transitions, by_nuts(context.options.max_treedepth)
    if tuning.swing_share and rng.random() < tuning.swing_share:
        count, in_mode = 1, swing
    here = densities[state.mode](state.position)
    transition = wander(densities, tuning.modes, here, count, in_mode, rng)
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
    context: Context, state: ChainState, emulators: Sequence[Emulated]
) -> tuple[ChainState, MoveInfo]:
    state, start = surrogate_here(context, state)
    transition, delta = _propose(context, state, start, emulators)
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
    # These two need the factor at the present θ, which matching an emulator would displace.
    state = _with_anchor(context, surrogate_here(context, state)[0])
    emulators = _emulators(context, state)
    for _ in range(state.tuning.n_tries):
        state, info = _try(context, state, emulators)
    return state, info
