"""Warm-up after the search: a tilt, emulators, and a check that either ends it or finds a remedy.

Every choice follows from the seed and from counted work, and none from a clock.
"""

import math
import time
from dataclasses import replace

import numpy as np

from ..gp.density import Place
from ..sampler.context import Context
from ..sampler.moves import MoveInfo, stay
from ..sampler.proposals import PROPOSALS, sweep
from ..sampler.reports import LOW_ACCEPTANCE
from ..sampler.state import ChainState
from . import costs, guide, learning, policy
from .adaptation import new_adapter, observe
from .pilot import run_pilot
from .start import Searches, searched
from .state import Phase, Warmup

# Exact forces see φ's curvature on top of the posterior's, which is about as large.
_STEP_WITH_FORCES = 0.7
#: The shortest round length in which exact forces adapt their scale twice.
SHORTEST_ADAPTATION = 200
# Exact moves tell a good tuning after the first count, and a doubtful one after the second.
_FEWEST_CHECKS, _MOST_CHECKS, _PLAINLY_GOOD = 10, 30, 0.8
# If the factor's part in the acceptance is below this, a larger one repays its cost.
_ENLARGE_BELOW = 0.6
_MOST_REMEDIES = 5
# With latent variables, one in so many spare iterations moves, so that the chains part.
_IDLE_PER_SWEEP = 25


def _with_jumps(context: Context, warmup: Warmup) -> Warmup:
    """Give far moves their share of a draw's work."""
    tuning, prices = warmup.tuning, costs.prices(context.density, warmup.tuning.guide)
    draw = prices.accept_step + (0 if tuning.emulators else prices.trajectory)
    count, is_searched = policy.n_jumps(draw, prices.value), tuning.jumps.widths > 0
    rates = is_searched * policy.insurance(draw, prices.value) / max(1, is_searched.sum())
    rates[list(warmup.rugged)] += count
    return warmup.with_tuning(jumps=replace(tuning.jumps, between_modes=count, rates=rates))


def _to_check(context: Context, warmup: Warmup) -> Warmup:
    tuning, adapter = warmup.tuning, None
    if not tuning.emulators:
        n, d = len(warmup.state.position), len(context.density.split.roles.covariance)
        # Several modes share the iterations, and latent variables make them less independent.
        times = 1 + (bool(tuning.modes.split_blocks) or context.latents is not None)
        length = times * policy.pilot_length(n, d)
        adapter = new_adapter(length, tuning, context.options.target_accept, learns_masses=True)
    warmup = _with_jumps(context, warmup)
    return replace(warmup, phase=Phase.CHECK, adapter=adapter, acceptances=())


def _to_fit(context: Context, warmup: Warmup) -> Warmup:
    """Set out with a new surrogate. Designs that are still valid are kept."""
    warmup = warmup.with_tuning(emulators=())
    wanted = [
        warmup.may_emulate
        and bool(
            x.design or learning.next_round(context, warmup.tuning, replace(x, acceptance=0.0))
        )
        for x in warmup.studies
    ]
    if not wanted[0]:
        return _to_check(context, warmup)
    pairs = zip(warmup.studies, wanted, strict=True)
    studies = tuple(replace(study, is_unfinished=x, acceptance=0.0) for study, x in pairs)
    return replace(warmup, phase=Phase.FIT, studies=studies)


def _to_tilt(context: Context, warmup: Warmup) -> Warmup:
    if guide.needs_tilt(context, warmup.tuning.guide):
        return replace(warmup, phase=Phase.TILT)
    return _to_fit(context, replace(warmup, tilt_acceptance=1.0))


def _to_adapt(context: Context, warmup: Warmup) -> Warmup:
    """Hand over to a proposal with exact forces, after a pilot on the surrogate in one mode."""
    options, tuning, roles = context.options, warmup.tuning, context.density.split.roles
    tuning = replace(tuning, modes=tuning.modes.only(tuning.modes.pick_by_mass(context.rng)))
    labels = (0,) * len(tuning.modes.blocks)
    length = policy.pilot_length(len(roles.names), len(roles.covariance)) // 2
    with context.heartbeat.during("Tuning NUTS on the surrogate"):
        surrogate = context.counted_apart().surrogate(warmup.state)
        tuning, draws, _ = run_pilot(context, surrogate, tuning, labels, length)
    largest = PROPOSALS[tuning.proposal].largest_step
    step_size = options.step_size or min(_STEP_WITH_FORCES * tuning.step_size, largest)
    tuning = replace(tuning, step_size=step_size, emulators=())
    adapter = new_adapter(warmup.remaining, tuning, options.target_accept, largest)
    state = replace(warmup.state, tuning=tuning).moved_to(draws[-1])
    return replace(warmup, state=state, phase=Phase.ADAPT, adapter=adapter, studies=())


def _to_idle(context: Context, warmup: Warmup, acceptance: float) -> Warmup:
    """Share out a draw's work on the emulator among its tries."""
    tuning = warmup.tuning
    if tuning.emulators:
        # A few exact moves can be lucky, and rarely visit the tails in which it was tested.
        acceptance = min(acceptance, warmup.studies[0].acceptance)
        if share := policy.swing_share(context.latents is not None, tuning.step_size, acceptance):
            # A second swing would lead back.
            tuning = replace(tuning, swing_share=share)
        else:
            prices = costs.prices(context.density, tuning.guide)
            # The search takes about as many gradients as the designs.
            points = 2 * sum(len(x.design.values) for x in warmup.studies if x.design)
            tries = policy.n_tries(acceptance, points * prices.gradient / prices.accept_step)
            count = math.ceil(tuning.n_transitions / tries)
            fit = acceptance / max(warmup.tilt_acceptance, LOW_ACCEPTANCE)
            share = policy.surrogate_share(tuning.surrogate_share, fit)
            tuning = replace(tuning, n_tries=tries, n_transitions=count, surrogate_share=share)
    return replace(warmup.with_tuning(tuning), phase=Phase.IDLE, studies=(), adapter=None)


def _with_better_surrogate(context: Context, warmup: Warmup, is_poor: bool) -> Warmup | None:
    """Fit the tilt again if the draws have outrun it, and enlarge a factor that `is_poor`."""
    is_far = guide.is_far_from_tilt(warmup)
    # If a second tilt moves the surrogate far again, the factor's error is far from quadratic.
    wants_larger = is_poor or (is_far and warmup.remedies > 0)
    larger = guide.enlarged(context, warmup) if wants_larger else None
    if warmup.remedies == _MOST_REMEDIES or not (larger or is_far):
        return None
    return _to_tilt(context, replace(larger or warmup, remedies=warmup.remedies + 1))


def _judged(context: Context, warmup: Warmup) -> Warmup:
    """End warm-up, unless the exact moves show a fault: then mend the part that is to blame."""
    tuning, is_good_factor = warmup.tuning, warmup.tilt_acceptance >= _PLAINLY_GOOD
    # A surrogate that is far too narrow gets its short moves accepted, but misfits its tilt.
    acceptance = min(float(np.mean(warmup.acceptances)), 2 * warmup.tilt_acceptance)
    promised = warmup.studies[0].acceptance if tuning.emulators else 1.0
    # The tilt does not show what the factor's error does to a move of many effects.
    is_good_factor &= not context.density.split.roles.has_many_effects
    is_emulators_fault = bool(tuning.emulators) and is_good_factor
    is_poor = acceptance < _ENLARGE_BELOW * promised and not is_emulators_fault
    if better := _with_better_surrogate(context, warmup, is_poor):
        return better
    if acceptance >= LOW_ACCEPTANCE and not guide.is_far_from_tilt(warmup):
        return _to_idle(context, warmup, acceptance)
    if tuning.emulators and acceptance < LOW_ACCEPTANCE <= warmup.tilt_acceptance / 2:
        return _to_fit(context, replace(warmup, may_emulate=False))
    if exact := guide.by_cholesky(context, warmup):
        return _to_tilt(context, exact)
    if tuning.guide.uses_cholesky or context.options.proposal != "auto":
        return _to_idle(context, warmup, acceptance)
    context.messages.append(
        "Too few guided proposals would be accepted, so this chain uses NUTS with exact forces. "
        "That is slower, and does not jump between modes; it samples the same posterior."
    )
    return _to_adapt(context, warmup.with_tuning(proposal="nuts"))


def _fit(context: Context, warmup: Warmup) -> Warmup:
    for index, study in enumerate(warmup.studies):
        if study.is_unfinished:
            return learning.fit(context, warmup, index)
    warmup = learning.settle(context, warmup)
    if warmup.remedies < _MOST_REMEDIES and (
        anew := learning.without_outrun_designs(context, warmup)
    ):
        return _to_tilt(context, replace(anew, remedies=warmup.remedies + 1))
    return _with_better_surrogate(context, warmup, False) or _to_check(context, warmup)


def _sweep(context: Context, warmup: Warmup) -> tuple[Warmup, MoveInfo]:
    """Make an iteration of the chain, and adapt to it if there is an adapter."""
    state, info = sweep(context, warmup.state)
    if warmup.adapter is None:
        return replace(warmup, state=state), info
    labels = info.labels or (0,) * len(state.tuning.modes.blocks)
    adapter, tuning = observe(warmup.adapter, state.tuning, labels, info.transition)
    return replace(warmup, state=replace(state, tuning=tuning), adapter=adapter), info


def _check(context: Context, warmup: Warmup) -> tuple[Warmup, MoveInfo]:
    started, (warmup, info) = time.perf_counter(), _sweep(context, warmup)
    # A trajectory that ends where it began says nothing of the accept step.
    acceptance = info.correction_acceptance
    acceptance = float(not info.stuck) if math.isnan(acceptance) else acceptance
    # An emulator that the chain must do without is no better than one that it rejects.
    acceptance *= not info.bypassed
    warmup = replace(warmup, acceptances=(*warmup.acceptances, acceptance))
    # Latent variables take a while to leave the values that the fit was made at.
    is_plain = np.mean(warmup.acceptances) >= _PLAINLY_GOOD and not context.latents
    length = (
        warmup.adapter.length if warmup.adapter else _FEWEST_CHECKS if is_plain else _MOST_CHECKS
    )
    count, seconds = len(warmup.acceptances), time.perf_counter() - started
    task = "tuning NUTS without an emulator, " if warmup.adapter else ""
    context.heartbeat.detail = f"{task}{count} of {length}; the last took {seconds:.2g} s"
    if count < length:
        return warmup, info
    if warmup.adapter:
        warmup = guide.with_laplace_draws(context, replace(warmup, state=finish(warmup)))
    return _judged(context, warmup), info


def begin(context: Context, start: Place, length: int, searches: Searches) -> Warmup:
    """Search from `start`, with the other chains, and plan `length` iterations of tuning."""
    warmup = searched(context, start, length, searches)
    is_guided = warmup.tuning.proposal == "guided"
    return (_to_tilt if is_guided else _to_adapt)(context.at(warmup.state), warmup)


def advance(context: Context, warmup: Warmup) -> tuple[Warmup, MoveInfo]:
    """Make one tuning iteration."""
    context, phase = context.at(warmup.state), warmup.phase
    warmup = replace(warmup, remaining=max(0, warmup.remaining - 1))
    if phase is Phase.ADAPT or (
        phase is Phase.IDLE and context.latents and warmup.remaining % _IDLE_PER_SWEEP == 0
    ):
        return _sweep(context, warmup)
    if phase is not Phase.IDLE:
        with context.heartbeat.during(phase.value):
            if phase is Phase.CHECK:
                return _check(context, warmup)
            is_tilt = phase is Phase.TILT
            warmup = (
                _to_fit(context, guide.tilt(context, warmup)) if is_tilt else _fit(context, warmup)
            )
    state, info = stay(context, warmup.state)
    return replace(warmup, state=state), info


def finish(warmup: Warmup) -> ChainState:
    """Return the chain with the tuning to keep, once warm-up `is_done`."""
    step_size = warmup.adapter.averaging.average if warmup.adapter else warmup.tuning.step_size
    return warmup.with_tuning(step_size=step_size).state


def tune(context: Context, start: Place, length: int, searches: Searches) -> ChainState:
    """Tune for `length` iterations, or for more if that takes more."""
    warmup = begin(context, start, length, searches)
    while warmup.remaining or not warmup.is_done:
        warmup, _ = advance(context, warmup)
    return finish(warmup)
