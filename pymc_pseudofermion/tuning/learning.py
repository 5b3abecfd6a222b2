"""The phases that learn the surrogate's shape: by an emulator, or else by NUTS on it."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ..errors import SolveError
from ..gp.surrogate import Surrogate
from ..sampler.context import Context
from ..sampler.emulator.density import Emulated
from ..sampler.modes import Mode, pick_by_mass
from . import costs, policy
from .design import Design, extended, fit_emulator, misses, new_design
from .guide import distance_from_tilt
from .pilot import Pilot, evenly, pilot_adapter, resume_pilot, run_pilot, worst_correlation
from .state import Study, Warmup

# A round's pilot makes this many iterations for each point that it must supply.
_ITERATIONS_PER_POINT = 4
# A false well takes nearly all of a pilot's draws, so a few will show it.
_RECHECKS = 3
# NUTS on the surrogate makes this many iterations in one of tuning, and so many in all.
_EXPLORED_AT_ONCE, _SHORTEST_EXPLORATION, _LONGEST_EXPLORATION = 50, 150, 500


def first_design(context: Context, surrogate: Surrogate, mode: Mode, study: Study) -> Design:
    """Evaluate a study's outposts and some of its draws. May raise `SolveError`."""
    indices = context.density.split.roles.covariance
    size = policy.round_size(len(indices), 0, 0.0, mode.mass)
    points = np.vstack([evenly(study.draws, size), evenly(study.outposts, size)])
    design = new_design(surrogate, mode.centre, mode.scale, context.solving.rough, context.rng)
    design, _ = extended(design, surrogate, points[:, indices])
    if len(design.values) < max(1, min(len(indices), 2)):
        raise SolveError("Too few points of the first round had a density.")
    return design


def _fitted(context: Context, warmup: Warmup, cell: int) -> tuple[Mode, Study]:
    """Add one round to a mode's design, if it needs one. May raise `SolveError`."""
    surrogate, split = context.surrogate(warmup.state), context.density.split
    mode, study, indices = warmup.tuning.modes[cell], warmup.studies[cell], split.roles.covariance
    design = study.design or first_design(context, surrogate, mode, study)
    d, count = len(indices), len(design.values)
    # An emulator that is fitted here, as after a new tilt, has yet to be tested.
    size = policy.round_size(d, count, study.acceptance if mode.emulator else 0.0, mode.mass)
    emulator = mode.emulator or fit_emulator(design, surrogate, mode.centre, mode.scale)
    if not size:
        study = replace(study, design=design, acceptance=study.acceptance if d else 1.0)
        return replace(mode, emulator=emulator), study
    length = max(policy.pilot_length(len(mode.centre), d) // 2, _ITERATIONS_PER_POINT * size)
    # This emulator may have a false well, so the run's end and its tuning are not kept.
    draws = run_pilot(context, Emulated(split, emulator, is_wide=True), warmup, cell, length).draws
    points = evenly(draws, size)[:, indices]
    design, is_finite = extended(design, surrogate, points)
    if not is_finite.any():
        raise SolveError("No point of a round had a density.")
    gaps, new = np.full(len(points), -np.inf), np.arange(count, len(design.values))
    gaps[is_finite] = misses(design, surrogate, emulator, new).values
    bonuses = np.array([emulator.widening(point - emulator.centre)[0] for point in points])
    study = Study(draws, study.outposts, design, policy.expected_acceptance(gaps, -bonuses))
    return replace(mode, emulator=fit_emulator(design, surrogate, mode.centre, mode.scale)), study


def _judged(context: Context, warmup: Warmup, results: Sequence[tuple[Mode, Study]]) -> Warmup:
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
    return replace(
        warmup.with_studies(results), is_unfinished=any(sizes), emulator_acceptance=acceptance
    )


def fit(context: Context, warmup: Warmup) -> Warmup:
    cells = range(len(warmup.tuning.modes))
    try:
        results = [_fitted(context.counted_apart(), warmup, cell) for cell in cells]
    except (SolveError, np.linalg.LinAlgError):
        return replace(warmup, is_unfinished=False, emulator_acceptance=0.0)
    return _judged(context, warmup, results)


def _placed(context: Context, warmup: Warmup) -> Warmup:
    """Put the chain at the last draw of a mode, which is picked by its mass."""
    study = warmup.studies[pick_by_mass(warmup.tuning.modes, context.rng)]
    state, distance = warmup.state.moved_to(study.draws[-1]), distance_from_tilt(warmup.tuning)
    return replace(warmup, state=state, distance_from_tilt=distance, acceptances=())


def _rechecked(context: Context, warmup: Warmup, pilot: Pilot, study: Study) -> Study:
    """Withdraw the promise of an emulator that its last round has spoilt."""
    assert pilot.mode.emulator is not None
    emulated = Emulated(context.density.split, pilot.mode.emulator)
    surrogate = context.counted_apart().surrogate(warmup.state)
    excesses = [emulated(x).logp - surrogate.logp(x) for x in evenly(pilot.draws, _RECHECKS)]
    return replace(study, acceptance=0.0) if policy.has_false_well(np.array(excesses)) else study


def _budgeted(context: Context, warmup: Warmup, chief: Pilot) -> Warmup:
    """Choose a draw's cheap work. Its transitions are shared out once its tries are known."""
    plans, guide = context.density.plans, warmup.tuning.guide
    is_fixed = not len(context.density.split.roles.covariance)
    factor = 0.0 if is_fixed else costs.factor_cost(plans, guide)
    exact, gradient = costs.try_cost(plans, guide, factor), costs.GRADIENT * factor
    means = chief.mode.emulator.means if chief.mode.emulator else ()
    step = costs.emulator_cost(
        len(warmup.state.position), [2 * x.space.basis.size + x.roots.size for x in means]
    )
    transitions = policy.n_transitions(
        worst_correlation(chief.draws),
        max(warmup.emulator_acceptance * warmup.tilt_acceptance, 0.5),
        chief.n_steps * step / exact,
    )
    share = 0.0 if is_fixed else policy.surrogate_share(exact, chief.n_steps * gradient)
    share = max(share, policy.LEAST_SHARE_WITH_LATENTS * warmup.has_latents)
    n_points = sum(len(study.design.values) for study in warmup.studies if study.design)
    # The search takes about as many gradients as the designs.
    tuning = replace(warmup.tuning, n_transitions=transitions, surrogate_share=share)
    return replace(warmup.with_tuning(tuning), spent=2 * n_points * gradient / exact)


def settle(context: Context, warmup: Warmup) -> Warmup:
    modes, split, pilots = warmup.tuning.modes, context.density.split, []
    length = policy.pilot_length(len(warmup.state.position), len(split.roles.covariance))
    for cell, mode in enumerate(modes):
        assert mode.emulator is not None
        pilots.append(run_pilot(context, Emulated(split, mode.emulator), warmup, cell, length))
    # Exact moves will test a lone mode, but might never enter one of several.
    if len(modes) > 1:
        studies = map(partial(_rechecked, context, warmup), pilots, warmup.studies)
        warmup = _judged(context, warmup, list(zip(modes, studies, strict=True)))
        if warmup.is_unfinished or policy.is_useless(warmup):
            return warmup
    pairs = zip(pilots, warmup.studies, strict=True)
    warmup = warmup.with_studies([(x.mode, replace(study, draws=x.draws)) for x, study in pairs])
    return _placed(context, _budgeted(context, warmup, pilots[0]))


def _exploration_length(warmup: Warmup, d: int) -> int:
    if warmup.is_guided and warmup.tilts < 2:
        return int(np.clip(warmup.remaining // 2, _SHORTEST_EXPLORATION, _LONGEST_EXPLORATION))
    # Exact forces adapt for themselves, and after a new tilt the scale is known.
    return _EXPLORED_AT_ONCE if len(warmup.state.position) == d else _SHORTEST_EXPLORATION


def explore(context: Context, warmup: Warmup) -> Warmup:
    if warmup.can_emulate:
        context.messages.append(
            "No emulator fits this posterior, so this chain does without. Its draws are about ten "
            "times as slow; it samples the same posterior."
        )
    surrogate, results = context.counted_apart().surrogate(warmup.state), []
    modes = [replace(mode, emulator=None) for mode in warmup.tuning.modes]
    length = _exploration_length(warmup, len(context.density.split.roles.covariance))
    length -= length % _EXPLORED_AT_ONCE
    for cell, study in enumerate(warmup.studies):
        adapter = study.adapter or pilot_adapter(context, warmup, cell, length)
        # The draws of a failed emulator may lie anywhere.
        start = study.draws[-1] if study.adapter else modes[cell].centre
        pilot = resume_pilot(context, surrogate, modes, cell, start, adapter, _EXPLORED_AT_ONCE)
        going_on = None if pilot.is_finished else pilot.adapter
        results.append((pilot.mode, Study(pilot.draws, study.outposts, adapter=going_on)))
    warmup = replace(warmup.with_studies(results), is_unfinished=not pilot.is_finished)
    return _placed(context, replace(warmup, can_emulate=False, emulator_acceptance=1.0))
