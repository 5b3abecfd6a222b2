"""A transition on a cheap density, made exact by one accept step.

That density is the emulator's or, now and then or for want of one, the surrogate.
`gp.remainder` has the terms by which the surrogate differs from the posterior.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..gp.density import Evaluation
from ..gp.remainder import Remainder, draw_pseudofermions, evaluate_remainder
from ..gp.surrogate import Snapshot
from .context import Context
from .emulator.density import Emulated
from .matching import matched
from .modes import Mode, nuts_in_mode, swing, wander
from .moves import MoveInfo, snapshot_here, surrogate_here
from .state import ChainState
from .transitions.hamiltonian import Transition, acceptance_probability

#: The share of tries on the widened emulator, so that a tail which the fit missed is explored.
WIDE_SHARE = 0.08
# Where a draw has several tries, a rejection costs less, and a long stay in such a tail more.
_WIDE_SHARE_OF_SEVERAL = 0.25


def _on_surrogate(context: Context, state: ChainState, start: Evaluation) -> Transition:
    surrogate, tuning = context.surrogate(state), state.tuning
    modes = tuning.modes or [Mode(start.position, tuning.scale, tuning.step_size)]
    start = surrogate(start.position) if start.gradient is None else start
    depth = context.options.max_treedepth
    return wander([surrogate] * len(modes), modes, start, 1, nuts_in_mode(depth), context.rng)


def _emulators(context: Context, state: ChainState) -> list[Emulated]:
    """Return each mode's emulator, for the present latent variables. None depends on θ."""
    split, modes = context.density.split, state.tuning.modes
    if not state.tuning.is_emulated:
        return []
    fitted = [Emulated(split, mode.emulator) for mode in modes if mode.emulator]
    if not context.latents:
        return fitted
    surrogate = context.surrogate(state)
    return [matched(x, mode, surrogate) for x, mode in zip(fitted, modes, strict=True)]


def _on_emulator(
    context: Context, state: ChainState, emulators: Sequence[Emulated]
) -> tuple[Transition, float]:
    """Return a transition, and what it gains in the emulator's log density."""
    tuning, rng = state.tuning, context.rng
    share = WIDE_SHARE if tuning.n_tries == 1 else _WIDE_SHARE_OF_SEVERAL
    is_wide = bool(rng.random() < share)
    densities = [replace(emulated, is_wide=is_wide) for emulated in emulators]
    count, in_mode = tuning.n_transitions, nuts_in_mode(context.options.max_treedepth)
    if tuning.swing_share and rng.random() < tuning.swing_share:
        count, in_mode = 1, swing
    here = densities[state.mode](state.position)
    transition = wander(densities, tuning.modes, here, count, in_mode, rng)
    return transition, transition.end.logp - here.logp


def _needs_pseudofermion(context: Context) -> bool:
    # A fixed covariance has a fixed determinant.
    return len(context.density.split.roles.covariance) > 0


def _remainder_here(context: Context, state: ChainState) -> tuple[ChainState, Remainder]:
    if (known := state.cache.remainder) is None:
        state, here = snapshot_here(context, state)
        rng = context.rng if _needs_pseudofermion(context) else None
        known, _ = evaluate_remainder(here, context.solving, rng=rng)
    return state.remembering(remainder=known), known


def _remainder_change(
    context: Context, state: ChainState, known: Remainder, there: Snapshot
) -> tuple[ChainState, Remainder | None, float]:
    """Return the state whose ψ is spent, the remainder `there`, and the change in Δ."""
    # No decision may have seen this ψ before.
    psi, solving = known.unused, context.solving
    if not psi and _needs_pseudofermion(context):
        state, here = snapshot_here(context, state)
        [psi] = draw_pseudofermions(here, 1, context.rng, solving)
    state = state.remembering(remainder=Remainder(known.value))
    with solving.work.counting_failures():
        if not psi:
            remainder, _ = evaluate_remainder(there, solving)
            return state, remainder, remainder.value - known.value
        remainder, [whole] = evaluate_remainder(there, solving, [psi], context.rng)
        return state, remainder, whole - (known.value + 0.5 * sum(x.energy for x in psi))
    return state, None, math.inf


def _try(
    context: Context, state: ChainState, emulators: Sequence[Emulated]
) -> tuple[ChainState, MoveInfo]:
    state, start = surrogate_here(context, state)
    state, known = _remainder_here(context, state)
    if emulators and context.rng.random() >= state.tuning.surrogate_share:
        transition, gain = _on_emulator(context, state, emulators)
    else:
        transition, gain = _on_surrogate(context, state, start), None
    end, surrogate = transition.end, context.surrogate(state)
    if np.array_equal(end.position, state.position):
        return state, MoveInfo(transition._replace(end=start), start.logp)
    there, delta, remainder = surrogate.at(end.position), 0.0, None
    if gain is not None:
        end = Evaluation(end.position, surrogate.logp_of(there))
        delta = gain - (end.logp - start.logp)
    if math.isfinite(delta):
        state, remainder, change = _remainder_change(context, state, known, there)
        delta += change
    acceptance = acceptance_probability(delta)
    if context.rng.random() < acceptance:
        state = state.moved_to(end.position).holding(there.systems)
        state = state.remembering(surrogate=end, remainder=remainder)
    else:
        kinetic = 0.5 * context.rng.chisquare(len(start.position))
        transition, end = transition._replace(kinetic=kinetic, energy_error=0.0), start
    return state, MoveInfo(transition._replace(end=end), end.logp, acceptance, delta)


def guided_move(context: Context, state: ChainState) -> tuple[ChainState, MoveInfo]:
    """Make the tuning's number of tries, and report the last."""
    state, _ = surrogate_here(context, state)
    emulators = _emulators(context, state)
    for _ in range(state.tuning.n_tries):
        state, info = _try(context, state, emulators)
    return state, info
