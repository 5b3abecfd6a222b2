"""The phases that learn the surrogate's shape: by an emulator, or else by NUTS on it."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ...errors import SolveError
from ...gp.surrogate import Surrogate
from .. import costs
from ..context import Context
from ..emulator.density import Emulated
from ..emulator.design import Design, extended, fit_emulator, misses, new_design
from ..modes import Mode
from ..state import ChainState
from ..warmup_state import Study
from . import policy
from .guide import drift
from .pilot import Pilot, evenly, pilot_adapter, resume_pilot, run_pilot, worst_correlation
from .progress import knowing, progress, studied

# A round's pilot makes this many iterations for each point that it must supply.
_ITERATIONS_PER_POINT = 4
# A false well takes nearly all of a pilot's draws, so a few will show it.
_RECHECKS = 3
# NUTS on the surrogate makes this many iterations in one of tuning, and so many in all.
_EXPLORED_AT_ONCE, _SHORTEST_EXPLORATION, _LONGEST_EXPLORATION = 50, 150, 500


def first_design(context: Context, surrogate: Surrogate, mode: Mode, study: Study) -> Design:
    """Evaluate a study's outposts and some of its draws. May raise `SolveError`."""
    indices, accuracy = context.density.split.roles.covariance, context.options.accuracy.rough
    size = policy.round_size(len(indices), 0, 0.0, mode.mass)
    points = np.vstack([evenly(study.draws, size), evenly(study.outposts, size)])
    design = new_design(surrogate, mode.centre, mode.scale, accuracy, context.rng)
    design, _ = extended(design, surrogate, points[:, indices])
    if len(design.values) < max(1, min(len(indices), 2)):
        raise SolveError("Too few points of the first round had a density.")
    return design


def _fitted(context: Context, state: ChainState, cell: int) -> tuple[Mode, Study]:
    """Add one round to a mode's design, if it needs one. May raise `SolveError`."""
    surrogate, split = context.surrogate(state), context.density.split
    mode, study = state.tuning.modes[cell], progress(state).studies[cell]
    indices, design = (
        split.roles.covariance,
        study.design or first_design(context, surrogate, mode, study),
    )
    d, count = len(indices), len(design.values)
    # An emulator that is fitted here, as after a new tilt, has yet to be tested.
    size = policy.round_size(d, count, study.acceptance if mode.emulator else 0.0, mode.mass)
    emulator = mode.emulator or fit_emulator(design, surrogate, mode.centre, mode.scale)
    if not size:
        acceptance = study.acceptance if d else 1.0
        return replace(mode, emulator=emulator), replace(
            study, design=design, acceptance=acceptance
        )
    length = max(policy.pilot_length(len(mode.centre), d) // 2, _ITERATIONS_PER_POINT * size)
    # This emulator may have a false well, so the run's end and its tuning are not kept.
    draws = run_pilot(context, Emulated(split, emulator, is_wide=True), state, cell, length).draws
    points = evenly(draws, size)[:, indices]
    design, is_finite = extended(design, surrogate, points)
    if not is_finite.any():
        raise SolveError("No point of a round had a density.")
    gaps, new = np.full(len(points), -np.inf), np.arange(count, len(design.values))
    gaps[is_finite] = misses(design, surrogate, emulator, new).values
    bonuses = np.array([emulator.widening(point - emulator.centre)[0] for point in points])
    study = Study(draws, study.outposts, design, policy.expected_acceptance(gaps, -bonuses))
    return replace(mode, emulator=fit_emulator(design, surrogate, mode.centre, mode.scale)), study


def _judged(
    context: Context, state: ChainState, results: Sequence[tuple[Mode, Study]]
) -> ChainState:
    """Keep these emulators, with what they promise and whether any wants another round."""
    d = len(context.density.split.roles.covariance)
    sizes = [
        policy.round_size(d, len(x.design.values), x.acceptance, mode.mass)
        for mode, x in results
        if x.design
    ]
    acceptance = policy.joint_acceptance(
        [x.acceptance for _, x in results], [mode.mass for mode, _ in results]
    )
    return knowing(
        studied(state, results), is_unfinished=any(sizes), emulator_acceptance=acceptance
    )


def fit(context: Context, state: ChainState) -> ChainState:
    cells = range(len(state.tuning.modes))
    try:
        results = [_fitted(context.counted_apart(), state, cell) for cell in cells]
    except (SolveError, np.linalg.LinAlgError):
        return knowing(state, is_unfinished=False, emulator_acceptance=0.0)
    return _judged(context, state, results)


def _placed(context: Context, state: ChainState) -> ChainState:
    """Put the chain at the last draw of a mode, which is picked by its mass."""
    masses = np.array([mode.mass for mode in state.tuning.modes])
    study = progress(state).studies[context.rng.choice(len(masses), p=masses / masses.sum())]
    return knowing(state.moved_to(study.draws[-1]), drift=drift(state), acceptances=())


def _rechecked(context: Context, state: ChainState, pilot: Pilot, study: Study) -> Study:
    """Withdraw the promise of an emulator that its last round has spoilt."""
    assert pilot.mode.emulator is not None
    emulated = Emulated(context.density.split, pilot.mode.emulator)
    surrogate = context.counted_apart().surrogate(state)
    excesses = [emulated(x).logp - surrogate.logp(x) for x in evenly(pilot.draws, _RECHECKS)]
    return replace(study, acceptance=0.0) if policy.has_false_well(np.array(excesses)) else study


def _budgeted(context: Context, state: ChainState, chief: Pilot) -> ChainState:
    """Choose a draw's cheap work. Its transitions are shared out once its tries are known."""
    known, plans, guide = progress(state), context.density.plans, state.tuning.guide
    is_fixed = not len(context.density.split.roles.covariance)
    factor = 0.0 if is_fixed else costs.factor_cost(plans, guide)
    exact, gradient = costs.try_cost(plans, guide, factor), costs.GRADIENT * factor
    means = chief.mode.emulator.means if chief.mode.emulator else ()
    step = costs.emulator_cost(
        len(state.position), [2 * x.space.basis.size + x.roots.size for x in means]
    )
    transitions = policy.n_transitions(
        worst_correlation(chief.draws),
        max(known.evidence.emulator_acceptance * known.evidence.tilt_acceptance, 0.5),
        chief.n_steps * step / exact,
    )
    share = 0.0 if is_fixed else policy.surrogate_share(exact, chief.n_steps * gradient)
    share = max(share, policy.LEAST_SHARE_WITH_LATENTS * known.evidence.has_latents)
    n_points = sum(len(study.design.values) for study in known.studies if study.design)
    # The search takes about as many gradients as the designs.
    state = knowing(state, spent=2 * n_points * gradient / exact)
    return state.retuned(n_transitions=transitions, surrogate_share=share)


def settle(context: Context, state: ChainState) -> ChainState:
    known, modes, density = progress(state), state.tuning.modes, context.density
    n, d, pilots = len(state.position), len(density.split.roles.covariance), []
    for cell, mode in enumerate(modes):
        assert mode.emulator is not None
        emulated = Emulated(density.split, mode.emulator)
        pilots.append(run_pilot(context, emulated, state, cell, policy.pilot_length(n, d)))
    # Exact moves will test a lone mode, but might never enter one of several.
    if len(modes) > 1:
        studies = map(partial(_rechecked, context, state), pilots, known.studies)
        state = _judged(context, state, list(zip(modes, studies, strict=True)))
        known = progress(state)
        if known.evidence.is_unfinished or policy.is_useless(known.evidence):
            return state
    state = studied(
        state,
        [
            (x.mode, replace(study, draws=x.draws))
            for x, study in zip(pilots, known.studies, strict=True)
        ],
    )
    return _placed(context, _budgeted(context, state, pilots[0]))


def _exploration_length(state: ChainState, d: int) -> int:
    known = progress(state)
    if known.evidence.is_guided and known.evidence.tilts < 2:
        return int(np.clip(known.remaining // 2, _SHORTEST_EXPLORATION, _LONGEST_EXPLORATION))
    # Exact forces adapt for themselves, and after a new tilt the scale is known.
    return _EXPLORED_AT_ONCE if len(state.position) == d else _SHORTEST_EXPLORATION


def explore(context: Context, state: ChainState) -> ChainState:
    if progress(state).evidence.can_emulate:
        context.messages.append(
            "No emulator fits this posterior, so this chain does without. Its draws are about ten "
            "times as slow; it samples the same posterior."
        )
    surrogate, modes = (
        context.counted_apart().surrogate(state),
        [replace(x, emulator=None) for x in state.tuning.modes],
    )
    length, results = _exploration_length(state, len(context.density.split.roles.covariance)), []
    length -= length % _EXPLORED_AT_ONCE
    for cell, study in enumerate(progress(state).studies):
        adapter = study.adapter or pilot_adapter(context, state, cell, length)
        # The draws of a failed emulator may lie anywhere.
        start = study.draws[-1] if study.adapter else modes[cell].centre
        pilot = resume_pilot(context, surrogate, modes, cell, start, adapter, _EXPLORED_AT_ONCE)
        results.append(
            (
                pilot.mode,
                Study(
                    pilot.draws,
                    study.outposts,
                    adapter=None if pilot.is_finished else pilot.adapter,
                ),
            )
        )
    state = knowing(
        studied(state, results),
        can_emulate=False,
        emulator_acceptance=1.0,
        is_unfinished=not pilot.is_finished,
    )
    return _placed(context, state)
