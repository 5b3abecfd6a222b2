"""Fitting each heavy mode's emulator in rounds, where that pays, and tuning the moves on them."""

import operator
from dataclasses import replace

import numpy as np

from ..errors import SolveError
from ..gp.surrogate import Surrogate
from ..sampler.context import Context
from ..sampler.emulator.density import Emulated
from ..sampler.reports import LOW_ACCEPTANCE
from ..sampler.state import Fitted, Tuning
from . import costs, policy
from .design import Design, extended, fit_emulator, misses, new_design
from .pilot import Pilot, evenly, run_pilot, worst_correlation
from .state import Study, Warmup

# A round's pilot makes this many iterations for each point that it must supply.
_ITERATIONS_PER_POINT = 4
# A false well takes nearly all of a pilot's draws, so a few show it: by lying this many nats high.
_RECHECKS, _FALSE_WELL = 3, 3.0
# Skew alone does not put the draws' mean so many sds from a peak.
_OUTRUN = 4.0


def next_round(context: Context, tuning: Tuning, study: Study) -> int:
    """Return the number of points that a study is to get next."""
    count, mass = (
        len(study.design.values) if study.design else 0,
        tuning.modes.joint(study.labels).mass,
    )
    d = len(context.density.split.roles.covariance)
    size = policy.round_size(d, count, study.acceptance, mass)
    pays = costs.emulator_pays(context, tuning.guide, count + size, mass)
    return size if pays and context.options.first_proposal == "guided" else 0


def first_design(context: Context, surrogate: Surrogate, tuning: Tuning, study: Study) -> Design:
    """Evaluate some of a study's tails and of its draws. May raise `SolveError`."""
    indices, mode = context.density.split.roles.covariance, tuning.modes.joint(study.labels)
    size = policy.round_size(len(indices), 0, 0.0, mode.mass)
    points = np.vstack([evenly(study.draws, size), evenly(study.tails, size)])
    design = new_design(surrogate, mode.centre, mode.scale, context.solving.rough, context.rng)
    design, _ = extended(design, surrogate, points[:, indices])
    if len(design.values) < max(1, min(len(indices), 2)):
        raise SolveError("Too few points of the first round had a density.")
    return design


def _round(context: Context, warmup: Warmup, study: Study) -> tuple[Fitted, Study]:
    """Test a mode's emulator at its own draws, and fit it to those too. May raise `SolveError`."""
    surrogate, split, tuning = context.surrogate(warmup.state), context.density.split, warmup.tuning
    mode, indices = tuning.modes.joint(study.labels), split.roles.covariance
    design = study.design or first_design(context, surrogate, tuning, study)
    d, count = len(indices), len(design.values)
    fitted = tuning.emulator_of(study.labels) or Fitted(
        study.labels, fit_emulator(design, surrogate, mode.centre, mode.scale), tuning.step_size
    )
    if not d:
        return fitted, replace(study, design=design, acceptance=1.0, is_unfinished=False)
    size = policy.round_size(d, count, 0.0, mode.mass) or d
    context.heartbeat.detail = (
        f"from {count} points to {count + size}; acceptance so far {study.acceptance:.0%}"
        if study.acceptance
        else f"first test, at {size} points"
    )
    # The burn-in has tuned the scale of many effects.
    n = d if split.roles.has_many_effects else len(mode.centre)
    length = max(policy.pilot_length(n, d) // 2, _ITERATIONS_PER_POINT * size)
    # This emulator may have a false well, so the run's tuning is not kept.
    wide = Emulated(surrogate, emulator := fitted.emulator, is_wide=True)
    draws = run_pilot(context, wide, tuning, study.labels, length).draws
    points = evenly(draws, size)[:, indices]
    design, is_finite = extended(design, surrogate, points)
    if not is_finite.any():
        raise SolveError("No point of a round had a density.")
    gaps, new = np.full(len(points), -np.inf), np.arange(count, len(design.values))
    gaps[is_finite] = misses(design, surrogate, emulator, new).values
    bonuses = np.array([emulator.widening(point - emulator.centre)[0] for point in points])
    acceptance = policy.expected_acceptance(gaps, -bonuses)
    study = replace(study, draws=draws, design=design, acceptance=acceptance)
    fitted = fitted._replace(emulator=fit_emulator(design, surrogate, mode.centre, mode.scale))
    return fitted, replace(study, is_unfinished=bool(next_round(context, tuning, study)))


def fit(context: Context, warmup: Warmup, index: int) -> Warmup:
    """Give one study a round. If that fails, its mode does without an emulator."""
    studies = list(warmup.studies)
    emulators = [x for x in warmup.tuning.emulators if x.labels != studies[index].labels]
    try:
        fitted, studies[index] = _round(context.counted_apart(), warmup, studies[index])
        emulators.append(fitted)
    except (SolveError, np.linalg.LinAlgError):
        studies[index] = replace(studies[index], acceptance=0.0, is_unfinished=False)
    return replace(warmup.with_tuning(emulators=tuple(emulators)), studies=tuple(studies))


def without_outrun_designs(context: Context, warmup: Warmup) -> Warmup | None:
    """Drop each design with a mean whose draws lie far from it. Return None if there is none.

    Effects and their scales have their joint peak far from their mass, and a mean's model holds
    only near its centre.
    """
    indices, studies = context.density.split.roles.covariance, list(warmup.studies)
    for index, study in enumerate(studies):
        fitted = warmup.tuning.emulator_of(study.labels)
        if fitted and fitted.emulator.means:
            offsets = study.draws[:, indices].mean(axis=0) - fitted.emulator.centre
            if np.linalg.norm(fitted.emulator.whitening @ offsets) > _OUTRUN:
                studies[index] = Study(study.labels, study.draws, study.tails[:0])
    is_same = all(map(operator.is_, studies, warmup.studies))
    return None if is_same else replace(warmup, studies=tuple(studies))


def _has_false_well(context: Context, warmup: Warmup, emulated: Emulated, pilot: Pilot) -> bool:
    surrogate = context.counted_apart().surrogate(warmup.state)
    excesses = [emulated(x).logp - surrogate.logp(x) for x in evenly(pilot.draws, _RECHECKS)]
    return not np.median(excesses) < _FALSE_WELL


def _budgeted(context: Context, warmup: Warmup, chief: Pilot) -> Warmup:
    """Choose a draw's cheap work. Its transitions are shared out once its tries are known."""
    prices = costs.prices(context.density, warmup.tuning.guide)
    # Among very many effects, some would seem slow by chance.
    blocks = warmup.tuning.modes.blocks
    entries = [x.entries for x in blocks if x.modes[0].scale.ndim > 1] or [blocks[0].entries]
    transitions = policy.n_transitions(
        worst_correlation(chief.draws[:, np.concatenate(entries)]),
        max(warmup.studies[0].acceptance * warmup.tilt_acceptance, 0.5),
        chief.n_steps * prices.emulator / prices.accept_step,
    )
    share = policy.surrogate_share(
        policy.insurance(prices.accept_step, chief.n_steps * prices.gradient), 1.0
    )
    step_size = chief.tuning.step_size
    return warmup.with_tuning(n_transitions=transitions, surrogate_share=share, step_size=step_size)


def settle(context: Context, warmup: Warmup) -> Warmup:
    """Tune the moves on each useful emulator. If the chief mode's is not, give them all up."""
    split, studies, emulators, pilots = context.density.split, list(warmup.studies), [], []
    length = policy.pilot_length(len(warmup.state.position), len(split.roles.covariance))
    for index, study in enumerate(studies):
        fitted = warmup.tuning.emulator_of(study.labels)
        if fitted and study.acceptance >= LOW_ACCEPTANCE:
            emulated = Emulated(context.surrogate(warmup.state), fitted.emulator)
            pilot = run_pilot(context, emulated, warmup.tuning, study.labels, length)
            if not _has_false_well(context, warmup, emulated, pilot):
                warmup = warmup.with_tuning(modes=pilot.tuning.modes)
                emulators.append(fitted._replace(step_size=pilot.tuning.step_size))
                pilots.append(pilot)
                studies[index] = replace(study, draws=pilot.draws)
        if not pilots:
            return replace(warmup.with_tuning(emulators=()), may_emulate=False)
    warmup = replace(warmup.with_tuning(emulators=tuple(emulators)), studies=tuple(studies))
    warmup = replace(warmup, state=warmup.state.moved_to(pilots[0].draws[-1]))
    return _budgeted(context, warmup, pilots[0])
