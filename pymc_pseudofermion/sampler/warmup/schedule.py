"""Warm-up, one phase's step in each iteration. `policy` makes its decisions.

Every choice follows from the seed and from counted work. Tuning may stop after any number of
iterations: `finish` then does what is left.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...errors import SolveError
from ...gp.density import Place
from ...gp.region import Region
from ...gp.surrogate import Surrogate
from ..context import Context
from ..modes import Mode, cell_of
from ..moves import PROPOSALS, sweep
from ..moves.base import MoveInfo, stay
from ..route import can_emulate
from ..search.survey import Survey
from ..state import ChainState, Tuning
from ..warmup_state import Evidence, Phase, Study, WarmupState
from . import guide, learning, policy
from .adaptation import new_adapter, observe
from .progress import knowing, progress, progressed

# Exact forces see φ's curvature on top of the posterior's, which is about as large.
_STEP_WITH_FORCES = 0.7
#: The shortest round length in which exact forces adapt their scale twice.
SHORTEST_ADAPTATION = 200
# Enough for a first tilt and a first round.
_FEWEST_DRAWS, _DRAWS_PER_DIMENSION = 50, 2
# With latent variables, one in so many spare iterations moves, so that the chains part.
_IDLE_PER_SWEEP = 25

# The phases in which the chain makes no move, and what the user is told of each.
_WORK: dict[Phase, tuple[Callable[[Context, ChainState], ChainState], str]] = {
    Phase.TILT: (guide.tilt, "Fitting the surrogate"),
    Phase.ENLARGE: (guide.enlarge, "Fitting the surrogate"),
    Phase.FALL_BACK: (guide.fall_back, "Fitting the surrogate"),
    Phase.FIT: (learning.fit, "Fitting the emulator"),
    Phase.SETTLE: (learning.settle, "Fitting the emulator"),
    Phase.EXPLORE: (learning.explore, "Tuning NUTS on the surrogate"),
}


def _laplace_draws(context: Context, mode: Mode) -> np.ndarray:
    """Draw around a mode. The last draw, at which a pilot begins, is the mode itself."""
    indices = context.density.split.roles.covariance
    count = _FEWEST_DRAWS + _DRAWS_PER_DIMENSION * len(indices)
    draws = mode.centre + context.rng.standard_normal((count, len(mode.centre))) @ mode.scale.T
    return np.vstack([draws, mode.centre])


class Outset(NamedTuple):
    """What all chains set out from: the search's result, and a study of each of its modes."""

    survey: Survey
    studies: tuple[Study, ...]
    #: The model's other variables, which both were made at.
    others: tuple[np.ndarray, ...]


def outset(context: Context, survey: Survey) -> Outset:
    """Measure around each mode, as no emulator can do without. It depends on no chain's seed."""
    context = replace(context.counted_apart(), rng=np.random.default_rng(0))
    density, studies = context.density, []
    surrogate = Surrogate(density, survey.guide)
    cells = np.array([cell_of(survey.modes, position) for position in survey.outposts])
    for cell, mode in enumerate(survey.modes):
        study = Study(_laplace_draws(context, mode), survey.outposts[cells == cell])
        if can_emulate(context.options, density.plans, density.split.roles):
            with suppress(SolveError, np.linalg.LinAlgError):
                study = replace(
                    study, design=learning.first_design(context, surrogate, mode, study)
                )
        studies.append(study)
    return Outset(survey, tuple(studies), density.split.others)


def start(context: Context, state: ChainState, shared: Outset, length: int) -> ChainState:
    """Set out from what the search has found, with `length` iterations of tuning ahead."""
    options, density, (survey, studies, others) = context.options, context.density, shared
    proposal, modes = options.first_proposal, survey.modes
    if proposal != "guided":
        masses = np.array([mode.mass for mode in modes])
        chosen = context.rng.choice(len(modes), p=masses / masses.sum())
        modes, studies = (modes[chosen],), (studies[chosen],)
    modes = tuple(replace(mode, step_size=options.step_size or mode.step_size) for mode in modes)
    scale, region = modes[0].scale, Region.around(survey.modes[0].centre, survey.modes[0].scale)
    tuning = Tuning(proposal, survey.guide, scale, modes[0].step_size, modes, region=region)
    evidence = Evidence(
        is_guided=proposal == "guided",
        needs_tilt=not survey.guide.is_exact and len(density.split.roles.covariance) > 0,
        can_emulate=can_emulate(options, density.plans, density.split.roles),
        can_enlarge=guide.can_enlarge(options, survey.guide),
        can_fall_back=guide.can_fall_back(context, survey.guide),
        has_latents=bool(density.split.roles.latents),
    )
    # Each chain has draws of its own, for its tilt.
    studies = tuple(
        replace(study, draws=_laplace_draws(context, mode))
        for study, mode in zip(studies, modes, strict=True)
    )
    context.messages.extend(survey.messages)
    warmup = WarmupState(
        policy.first_phase(evidence),
        evidence,
        length,
        policy.smallest_step(survey.has_steps),
        studies,
    )
    return replace(state, place=Place(modes[0].centre, others), tuning=tuning, warmup=warmup)


def _begin_adapting(context: Context, state: ChainState) -> ChainState:
    options, tuning = context.options, state.tuning
    largest = PROPOSALS[tuning.proposal].largest_step
    step_size = options.step_size or min(_STEP_WITH_FORCES * tuning.step_size, largest)
    state = state.retuned(step_size=step_size, modes=())
    known = progress(state)
    adapter = new_adapter(
        known.remaining, state.tuning, options.target_accept, known.smallest_step, largest
    )
    return progressed(state, adapter=adapter, studies=())


def _adapt(context: Context, state: ChainState) -> tuple[ChainState, MoveInfo]:
    state, info = sweep(context, state)
    adapter = progress(state).adapter
    assert adapter is not None
    adapter, tuning = observe(adapter, state.tuning, info.transition)
    return progressed(replace(state, tuning=tuning), adapter=adapter), info


def _verify(context: Context, state: ChainState) -> tuple[ChainState, MoveInfo]:
    with context.heartbeat.during("Checking the fit by exact moves"):
        state, info = sweep(context, state)
    acceptance = 0.0 if math.isnan(info.correction_acceptance) else info.correction_acceptance
    return knowing(state, acceptances=(*progress(state).evidence.acceptances, acceptance)), info


def _with_tries(state: ChainState) -> ChainState:
    if not state.tuning.is_emulated:
        return state
    evidence = progress(state).evidence
    # A few exact moves can be lucky, and rarely visit the tails in which an emulator was tested.
    acceptance = min(float(np.mean(evidence.acceptances)), evidence.emulator_acceptance)
    step_size = min(mode.step_size for mode in state.tuning.modes)
    if share := policy.swing_share(evidence.has_latents, step_size, acceptance):
        # A second swing would lead back.
        return state.retuned(swing_share=share)
    tries = policy.n_tries(acceptance, evidence.spent)
    return state.retuned(n_tries=tries, n_transitions=math.ceil(state.tuning.n_transitions / tries))


def advance(context: Context, state: ChainState) -> tuple[ChainState, MoveInfo]:
    """Make one tuning iteration."""
    phase, context = progress(state).phase, context.at(state)
    if phase is Phase.IDLE:
        left = progress(state).remaining
        is_due = progress(state).evidence.has_latents and left % _IDLE_PER_SWEEP == 1
        return (sweep if is_due else stay)(context, progressed(state, remaining=max(0, left - 1)))
    if phase in _WORK:
        work, task = _WORK[phase]
        with context.heartbeat.during(task):
            state, info = stay(context, work(context, state))
    else:
        state, info = (_verify if phase is Phase.VERIFY else _adapt)(context, state)
    known = progress(state)
    following = policy.next_phase(phase, known.evidence)
    state = progressed(state, phase=following, remaining=max(0, known.remaining - 1))
    if following is Phase.ADAPT and known.adapter is None:
        state = _begin_adapting(context, state)
    if following is Phase.IDLE:
        state = progressed(_with_tries(state), studies=())
    return state, info


def finish(context: Context, state: ChainState) -> ChainState:
    """Return the state with the tuning to keep."""
    while progress(state).phase not in (Phase.IDLE, Phase.ADAPT):
        state, _ = advance(context, state)
    if (adapter := progress(state).adapter) is not None:
        state = state.retuned(step_size=adapter.averaging.average)
    return replace(state, warmup=None)
