"""A transition on a cheap density, made exact by one accept step.

That density is the emulator's or, where there is none or it is too low, the surrogate.
`gp.remainder` has the terms by which the surrogate differs from the posterior.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

import numpy as np

from ..gp.density import Evaluation
from ..gp.remainder import Remainder, draw_pseudofermions, evaluate_remainder
from ..gp.surrogate import Snapshot, Surrogate
from .context import Context
from .emulator.density import Emulated
from .jumps import jump, jump_on_shares
from .matching import matched
from .modes import Labels
from .moves import MoveInfo, snapshot_here, surrogate_here
from .shares import Share, log_emulator_share, surrogate_share
from .state import ChainState, Tuning
from .transitions.hamiltonian import Transition, acceptance_probability, swing
from .transitions.nuts import nuts

#: The share of tries on the widened emulator, so that a tail which the fit missed is explored.
WIDE_SHARE = 0.08
# Where a draw has several tries, a rejection costs less, and a long stay in such a tail more.
_WIDE_SHARE_OF_SEVERAL = 0.25
# The edge of the places that fail is sought in so many steps. So many nats down, it has no mass.
_BISECTIONS, _HARMLESS_DEPTH = 8, 20.0

#: Gives a mode's emulator, if it has one.
Emulators = Callable[[Labels], Emulated | None]


def _emulated(context: Context, state: ChainState, labels: Labels) -> Emulated | None:
    """Return a mode's emulator, for the present latent variables. It does not depend on θ."""
    if (fitted := state.tuning.emulator_of(labels)) is None:
        return None
    # A match that fails has kept the chain from nothing.
    emulated = Emulated(surrogate := context.counted_apart().surrogate(state), fitted.emulator)
    if not context.latents:
        return emulated
    return matched(emulated, state.tuning.modes.joint(labels), surrogate)


def _on_surrogate(
    context: Context, state: ChainState, start: Evaluation, labels: Labels, q: Emulated | None
) -> tuple[Transition, Evaluation]:
    """Return a transition on the surrogate's share, and the whole surrogate at its end."""
    tuning, apart = state.tuning, context.counted_apart()
    surrogate = apart.surrogate(state)
    share = Share(surrogate, tuning.modes, labels, q, tuning.surrogate_share)
    here = share.of(surrogate(start.position) if start.gradient is None else start)
    scale, depth = tuning.modes.joint(labels).scale, context.options.max_treedepth
    transition = nuts(share, here, scale, tuning.step_size, depth, context.rng, tuning.halvings)
    # A factor that failed in a step which was then halved has kept the chain from nothing.
    if transition.diverging:
        context.density.work.take_failures(apart.density.work)
    return transition, share.whole(transition.end.position)


def _on_emulators(
    context: Context, tuning: Tuning, emulated: Emulators, labels: Labels, start: Evaluation
) -> tuple[Transition, float, float]:
    """Alternate jumps with transitions, from the emulator's `start`. The whole is reversible.

    Returns the last transition, the gain in the densities used, and the emulator's own at the end.
    """
    rng, modes, depth = context.rng, tuning.modes, context.options.max_treedepth
    is_wide = rng.random() < (WIDE_SHARE if tuning.n_tries == 1 else _WIDE_SHARE_OF_SEVERAL)
    differs = is_wide or tuning.emulators[0].emulator.can_be_sharp
    shares = dict[Labels, Share]()

    def share_of(labels: Labels) -> Share | None:
        if labels not in shares and (q := emulated(labels)):
            used = replace(q, is_wide=is_wide, is_sharp=True) if differs else q
            shares[labels] = Share(used, modes, labels)
        return shares.get(labels)

    first = share_of(labels)
    assert first is not None
    here = first(start.position) if differs else first.of(start)
    labels, here = jump_on_shares(share_of, modes, labels, here, rng)
    swings = bool(tuning.swing_share) and rng.random() < tuning.swing_share
    for _ in range(1 if swings else tuning.n_transitions):
        fitted = tuning.emulator_of(labels)
        assert fitted is not None
        setting = shares[labels], here, modes.joint(labels).scale, fitted.step_size
        transition = swing(*setting, rng) if swings else nuts(*setting, depth, rng, tuning.halvings)
        labels, here = jump_on_shares(share_of, modes, labels, transition.end, rng)
    end, q = shares[labels].whole(here.position), emulated(labels)
    gain = end.logp - first.whole(start.position).logp
    return transition._replace(end=here), gain, (q(end.position) if q and differs else end).logp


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
    context: Context, state: ChainState, there: Snapshot
) -> tuple[ChainState, Remainder | None, float]:
    """Return the state whose ψ is spent, the remainder `there`, and the change in Δ."""
    state, known = _remainder_here(context, state)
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


def _accept_step(
    context: Context, state: ChainState, end: Evaluation, there: Snapshot, delta: float
) -> tuple[ChainState, float]:
    """Add the remainder's change to a proposal's own `delta`, and move to its `end` or stay."""
    remainder = None
    if math.isfinite(delta) and not state.tuning.guide.uses_cholesky:
        state, remainder, change = _remainder_change(context, state, there)
        delta += change
    if context.rng.random() < acceptance_probability(delta):
        state = state.moved_to(end.position).holding(there.systems)
        state = state.remembering(surrogate=end, remainder=remainder)
    return state, delta


def _borders_mass(surrogate: Surrogate, start: Evaluation, failed: Evaluation) -> bool:
    """Say whether the density is still high where it ends, on the way to a place that failed."""
    inside, outside = failed if math.isfinite(failed.logp) else start, failed.position
    for _ in range(_BISECTIONS):
        if inside is failed or inside.logp < start.logp - _HARMLESS_DEPTH:
            break
        middle = surrogate.without_gradient((inside.position + outside) / 2)
        inside, outside = (
            (middle, outside) if middle.logp > -math.inf else (inside, middle.position)
        )
    return inside.logp > start.logp - _HARMLESS_DEPTH


def _try(context: Context, state: ChainState, emulated: Emulators) -> tuple[ChainState, MoveInfo]:
    (state, start), tuning, rng = surrogate_here(context, state), state.tuning, context.rng
    labels, surrogate = tuning.modes.draw_labels(start.position, rng), context.surrogate(state)
    q, end, delta = emulated(labels), None, 0.0
    here = q(start.position) if q else start
    if q and rng.random() >= surrogate_share(start.logp - here.logp, tuning.surrogate_share):
        transition, gain, q_at_end = _on_emulators(context, tuning, emulated, labels, here)
    else:
        transition, end = _on_surrogate(context, state, start, labels, q)
    position, bypassed = transition.end.position, bool(q and end)
    if np.array_equal(position, start.position):
        return state, MoveInfo(transition, start.logp, labels=labels, bypassed=bypassed)
    there, work = surrogate.at(position), context.density.work
    failures = work.failed_solves
    if end is None:
        end = Evaluation(position, surrogate.logp_of(there))
        shares = log_emulator_share(end.logp - q_at_end), log_emulator_share(start.logp - here.logp)
        delta = gain - (end.logp + shares[0]) + (start.logp + shares[1])
    state, delta = _accept_step(context, state, end, there, delta)
    # An emulator may propose the absurd, and the chain misses nothing if that fails.
    if work.failed_solves > failures and not _borders_mass(
        context.counted_apart().surrogate(state), start, end
    ):
        work.failed_solves = failures
    if state.position is not position:
        kinetic = 0.5 * rng.chisquare(len(position))
        transition, end = transition._replace(end=start, kinetic=kinetic, energy_error=0.0), start
    return state, MoveInfo(
        transition, end.logp, acceptance_probability(delta), delta, labels, bypassed
    )


def far_move(context: Context, state: ChainState) -> tuple[ChainState, None]:
    """Make the tuning's jumps on the surrogate, and an accept step if they lead anywhere."""
    (state, start), tuning = surrogate_here(context, state), state.tuning
    # Far from any mode, factors are expected to fail.
    surrogate, seen = context.counted_apart().surrogate(state), dict[bytes, Snapshot]()

    def logp(position: np.ndarray) -> float:
        seen.clear()
        seen[position.tobytes()] = there = surrogate.at(position)
        return surrogate.logp_of(there)

    emulated = {fitted.labels for fitted in tuning.emulators}
    end = jump(logp, start, tuning.modes, tuning.jumps, emulated, context.rng)
    if end is start:
        return state, None
    there = seen.get(end.position.tobytes()) or surrogate.at(end.position)
    return _accept_step(context, state, end, there, 0.0)[0], None


def guided_move(context: Context, state: ChainState) -> tuple[ChainState, MoveInfo]:
    """Make the tuning's number of tries, and report the last."""
    state, _ = surrogate_here(context, state)
    emulated = cache(partial(_emulated, context, state))
    for _ in range(state.tuning.n_tries):
        state, info = _try(context, state, emulated)
    return state, info
