"""A transition on the surrogate, made exact by one accept step. `gp.remainder` has the terms."""

import math

import numpy as np

from ...gp.density import Evaluation
from ...gp.remainder import Anchor, Field, draw_fields, evaluate_remainder, solvers_at
from ...gp.surrogate import Surrogate
from ..context import Context
from ..state import ChainState, Tuning
from ..transitions.hamiltonian import Transition, acceptance_probability
from ..transitions.nuts import nuts
from .base import MoveInfo, surrogate_here

#: Mixed into independence moves, so that a tail which the fit missed is still explored.
NUTS_SHARE = 0.05


def _propose(
    context: Context, surrogate: Surrogate, tuning: Tuning, start: Evaluation, nuts_share: float
) -> Transition:
    rng = context.rng
    if tuning.independence is not None and rng.random() >= nuts_share:
        return tuning.independence.move(surrogate.logp, start, rng)
    if start.gradient is None:
        start = surrogate.evaluate(start.position)
    depth = context.options.max_treedepth
    return nuts(surrogate.evaluate, start, tuning.scale, tuning.step_size, depth, rng)


def uncorrected(context: Context, state: ChainState) -> tuple[ChainState, MoveInfo]:
    """Sample the surrogate alone. For warm-up only."""
    state, start = surrogate_here(context, state)
    transition = _propose(context, context.surrogate(state), state.tuning, start, nuts_share=0.0)
    end = transition.end
    state = state.moved_to(end.position).remembering(surrogate=end, anchor=None)
    return state, MoveInfo(transition, end.logp)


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


def guided_move(context: Context, state: ChainState) -> tuple[ChainState, MoveInfo]:
    surrogate, accuracy, rng = context.surrogate(state), context.options.accuracy, context.rng
    state, start = surrogate_here(context, state)
    anchor = (
        state.cache.anchor or evaluate_remainder(surrogate, accuracy, state.position, [], rng)[0]
    )
    transition = _propose(context, surrogate, state.tuning, start, NUTS_SHARE)
    end = transition.end
    if np.array_equal(end.position, state.position):
        return state.remembering(anchor=anchor), MoveInfo(transition, start.logp)
    anchor, fields = _take_fields(context, state, anchor)
    delta = math.inf
    with context.density.work.counting_failures():
        there, [remainder] = evaluate_remainder(surrogate, accuracy, end.position, [fields], rng)
        delta = remainder - anchor.remainder - 0.5 * sum(field.energy for field in fields)
    acceptance = acceptance_probability(delta)
    if rng.random() < acceptance:
        state = state.moved_to(end.position).remembering(surrogate=end, anchor=there)
    else:
        state, kinetic = state.remembering(anchor=anchor), 0.5 * rng.chisquare(len(start.position))
        transition = transition._replace(end=start, kinetic=kinetic, energy_error=0.0)
    return state, MoveInfo(transition, transition.end.logp, acceptance, delta)
