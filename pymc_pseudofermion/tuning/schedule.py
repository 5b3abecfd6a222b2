"""Warm-up, one phase's step in each iteration. `policy` makes its decisions.

Every choice follows from the seed and from counted work, and none from a clock.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..errors import SolveError
from ..gp.density import Place
from ..gp.region import Region
from ..gp.surrogate import Guide, Surrogate
from ..runtime.shared_results import SharedResults
from ..runtime.threads import allowed_threads, thread_limit, usable_cores
from ..sampler.context import Context
from ..sampler.modes import Mode, cell_of, pick_by_mass
from ..sampler.moves import MoveInfo, stay
from ..sampler.options import FIRST_SIZE
from ..sampler.proposals import PROPOSALS, sweep
from ..sampler.state import ChainState, Tuning
from . import guide, learning, policy
from .adaptation import new_adapter, observe
from .burn_in import burnt_in
from .footprint import require_chain_memory
from .route import begins_with_cholesky, can_emulate
from .search.sizes import ordered_at
from .search.survey import Survey, survey
from .state import Evidence, Phase, Study, Warmup

# Exact forces see φ's curvature on top of the posterior's, which is about as large.
_STEP_WITH_FORCES = 0.7
#: The shortest round length in which exact forces adapt their scale twice.
SHORTEST_ADAPTATION = 200
# Enough for a first tilt and a first round.
_FEWEST_DRAWS, _DRAWS_PER_DIMENSION = 50, 2
# With latent variables, one in so many spare iterations moves, so that the chains part.
_IDLE_PER_SWEEP = 25

# The phases in which the chain makes no move, and what the user is told of each.
_WORK: dict[Phase, tuple[Callable[[Context, Warmup], Warmup], str]] = {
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


class SearchResult(NamedTuple):
    """What all chains set out from: the modes, and a study of each."""

    survey: Survey
    studies: tuple[Study, ...]
    #: The model's other variables, which both were made at.
    others: tuple[np.ndarray, ...]


class Searches(NamedTuple):
    """Where chains share their search, and the threads that it gets while they wait for it."""

    results: SharedResults[SearchResult]
    threads: int | None


def _search(context: Context, first: ChainState) -> SearchResult:
    """Find the modes and measure around each. It depends on no chain's seed."""
    typical = burnt_in(context := replace(context, fixed=first.systems), first)
    found = survey(context := context.at(typical), typical.position)
    context = replace(context.counted_apart(), rng=np.random.default_rng(0))
    density, studies = context.density, []
    cells = np.array([cell_of(found.modes, position) for position in found.outposts])
    for cell, mode in enumerate(found.modes):
        study = Study(_laplace_draws(context, mode), found.outposts[cells == cell])
        if can_emulate(context.options, density.plans, density.split.roles):
            with suppress(SolveError, np.linalg.LinAlgError):
                surrogate = Surrogate(density, found.guide, known=context.fixed).near(mode.centre)
                design = learning.first_design(context, surrogate, mode, study)
                study = replace(study, design=design)
        studies.append(study)
    return SearchResult(found, tuple(studies), density.split.others)


def untuned(context: Context, place: Place) -> ChainState:
    """Return a chain at this place with the options' own tuning, or refuse to start there."""
    options, density, n = context.options, context.density, len(place.position)
    require_chain_memory(density.plans, options)
    if not math.isfinite(logp := density.split.values(place.position)[0]):
        raise ValueError(
            f"At the starting point, the model's log density without its GPs is {logp}. "
            "Pass `initvals` to pm.sample that the priors allow."
        )
    first, step_size = Guide(), options.step_size or 0.25 / n**0.25
    if not begins_with_cholesky(options, density.plans):
        first = ordered_at(context, place.position, [FIRST_SIZE] * len(density.plans))
    state = ChainState(place, place, Tuning(options.first_proposal, first, np.eye(n), step_size))
    if not len(density.split.roles.covariance):
        # Fixed covariances are factorised once, if Cholesky is ever asked for.
        state = state.holding(Surrogate(density, Guide()).at(place.position).systems)
    if not math.isfinite(context.surrogate(state).logp(place.position)):
        raise SolveError(f"Sampling cannot start here. {density.work.last_failure}")
    return state


def begin(context: Context, start: Place, length: int, searches: Searches) -> Warmup:
    """Search from `start`, unless another chain has, and plan `length` iterations of tuning."""

    def search(others_wait: bool) -> SearchResult:
        with thread_limit(
            (searches.threads or usable_cores()) if others_wait else allowed_threads()
        ):
            return _search(context, first)

    options, density = context.options, context.density
    with context.heartbeat.during("Searching for the posterior's modes"):
        first = untuned(context, start)
        key = density.split.data_digest + start.digest + options.determinant
        found, studies, others = searches.results.get(key, search)
    context.messages.extend(found.messages)
    proposal, modes = options.first_proposal, found.modes
    if proposal != "guided":
        chosen = pick_by_mass(modes, context.rng)
        modes, studies = (modes[chosen],), (studies[chosen],)
    modes = tuple(replace(mode, step_size=options.step_size or mode.step_size) for mode in modes)
    region = Region.around(found.modes[0].centre, found.modes[0].scale)
    tuning = replace(first.tuning, guide=found.guide, region=region).with_modes(modes)
    evidence = Evidence(
        is_guided=proposal == "guided",
        needs_tilt=not found.guide.uses_cholesky and len(density.split.roles.covariance) > 0,
        can_emulate=can_emulate(options, density.plans, density.split.roles),
        can_enlarge=guide.can_enlarge(options, found.guide),
        can_fall_back=guide.can_fall_back(context, found.guide),
        has_latents=context.latents is not None,
    )
    # Each chain has draws of its own, for its tilt.
    pairs = zip(studies, modes, strict=True)
    return Warmup(
        state=ChainState(Place(modes[0].centre, others), start, tuning).holding(first.systems),
        phase=policy.first_phase(evidence),
        remaining=length,
        smallest_step=policy.smallest_step(found.has_steps),
        studies=tuple(replace(x, draws=_laplace_draws(context, mode)) for x, mode in pairs),
        **vars(evidence),
    )


def _begin_adapting(context: Context, warmup: Warmup) -> Warmup:
    options, tuning = context.options, warmup.tuning
    largest = PROPOSALS[tuning.proposal].largest_step
    step_size = options.step_size or min(_STEP_WITH_FORCES * tuning.step_size, largest)
    tuning = replace(tuning, step_size=step_size, modes=())
    adapter = new_adapter(
        warmup.remaining, tuning, options.target_accept, warmup.smallest_step, largest
    )
    return replace(warmup.with_tuning(tuning), adapter=adapter, studies=())


def _with_tries(warmup: Warmup) -> Tuning:
    tuning = warmup.tuning
    if not tuning.is_emulated:
        return tuning
    # A few exact moves can be lucky, and rarely visit the tails in which an emulator was tested.
    acceptance = min(float(np.mean(warmup.acceptances)), warmup.emulator_acceptance)
    step_size = min(mode.step_size for mode in tuning.modes)
    if share := policy.swing_share(warmup.has_latents, step_size, acceptance):
        # A second swing would lead back.
        return replace(tuning, swing_share=share)
    tries = policy.n_tries(acceptance, warmup.spent)
    return replace(tuning, n_tries=tries, n_transitions=math.ceil(tuning.n_transitions / tries))


def _work(context: Context, warmup: Warmup) -> tuple[Warmup, MoveInfo]:
    if warmup.phase in _WORK:
        work, task = _WORK[warmup.phase]
        with context.heartbeat.during(task):
            warmup = work(context, warmup)
            state, info = stay(context, warmup.state)
    elif warmup.phase is Phase.VERIFY:
        with context.heartbeat.during("Checking the fit by exact moves"):
            state, info = sweep(context, warmup.state)
        acceptance = float(np.nan_to_num(info.correction_acceptance))
        warmup = replace(warmup, acceptances=(*warmup.acceptances, acceptance))
    elif warmup.adapter is not None:
        state, info = sweep(context, warmup.state)
        adapter, tuning = observe(warmup.adapter, state.tuning, info.transition)
        state, warmup = replace(state, tuning=tuning), replace(warmup, adapter=adapter)
    else:
        is_due = warmup.has_latents and warmup.remaining % _IDLE_PER_SWEEP == 1
        state, info = (sweep if is_due else stay)(context, warmup.state)
    return replace(warmup, state=state), info


def advance(context: Context, before: Warmup) -> tuple[Warmup, MoveInfo]:
    """Make one tuning iteration."""
    warmup, info = _work(context.at(before.state), before)
    phase = policy.next_phase(before.phase, warmup)
    warmup = replace(warmup, phase=phase, remaining=max(0, warmup.remaining - 1))
    if phase is Phase.ADAPT and not before.is_done:
        warmup = _begin_adapting(context, warmup)
    if phase is Phase.IDLE and not before.is_done:
        warmup = replace(warmup.with_tuning(_with_tries(warmup)), studies=())
    return warmup, info


def finish(warmup: Warmup) -> ChainState:
    """Return the chain with the tuning to keep, once warm-up `is_done`."""
    step_size = warmup.adapter.averaging.average if warmup.adapter else warmup.tuning.step_size
    return warmup.with_tuning(replace(warmup.tuning, step_size=step_size)).state


def tune(context: Context, start: Place, length: int, searches: Searches) -> ChainState:
    """Tune for `length` iterations, or for more if that takes more."""
    warmup = begin(context, start, length, searches)
    while warmup.remaining or not warmup.is_done:
        warmup, _ = advance(context, warmup)
    return finish(warmup)
