"""Where a chain's warm-up sets out: the search that all chains share, and its own beside that."""

import math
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
from ..sampler.jumps import Jumps
from ..sampler.modes import Block, Modes
from ..sampler.options import FIRST_SIZE
from ..sampler.state import ChainState, Tuning
from . import learning
from .burn_in import burnt_in
from .footprint import require_chain_memory
from .guide import with_laplace_draws
from .route import begins_with_cholesky
from .search.sizes import ordered_at
from .search.survey import Outline, outline, survey, with_own_search
from .state import Phase, Study, Warmup

# So many modes get a tilt, and an emulator if that pays, unless they have less than this mass.
_MOST_STUDIES, _LEAST_STUDIED = 8, 2e-3


class SearchResult(NamedTuple):
    """What chains set out from. Its state holds no systems, as it passes between processes."""

    outline: Outline
    effects: tuple[Block, ...]
    warmup: Warmup
    messages: list[str]


class Searches(NamedTuple):
    """Where chains share their search, and the threads that it gets while they wait for it."""

    results: SharedResults[SearchResult]
    threads: int | None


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
    state = ChainState(
        place,
        place,
        Tuning(
            options.first_proposal,
            first,
            Modes.single(
                place.position, np.ones(n) if density.split.roles.has_many_effects else np.eye(n)
            ),
            step_size,
        ),
    )
    if not len(density.split.roles.covariance):
        # Fixed covariances are factorised once, if Cholesky is ever asked for.
        state = state.holding(Surrogate(density, Guide()).at(place.position).systems)
    if not math.isfinite(context.surrogate(state).logp(place.position)):
        raise SolveError(f"Sampling cannot start here. {density.work.last_failure}")
    return state


def _completed(
    context: Context, state: ChainState, first: Outline, effects: tuple[Block, ...]
) -> SearchResult:
    """Finish a search, and measure around each heavy mode. It depends on no chain's seed."""
    found, spread = survey(context, first), first.spread
    chief = (modes := Modes((*found.modes.blocks, *effects))).chief
    tuning = replace(
        state.tuning,
        guide=found.guide,
        modes=modes,
        step_size=context.options.step_size or len(chief.centre) ** -0.25,
        jumps=Jumps(widths=spread.units * spread.is_searched),
        has_steps=found.has_steps,
        region=Region.around(chief.centre, chief.scale),
    )
    heavy = [x for x in modes.heaviest(_MOST_STUDIES) if modes.joint(x).mass >= _LEAST_STUDIED]
    studies = []
    for labels in heavy or modes.heaviest(1):
        is_own = [modes.log_share(labels, x)[0] > math.log(0.5) for x in found.tails]
        studies.append(Study(labels, found.tails[:0], found.tails[np.array(is_own, bool)]))
    state = ChainState(Place(chief.centre, context.density.split.others), state.planned_at, tuning)
    context = replace(context.counted_apart(), rng=np.random.default_rng(0))
    warmup = Warmup(
        state=state, phase=Phase.TILT, remaining=0, studies=tuple(studies), rugged=found.rugged
    )
    studies = list(with_laplace_draws(context, warmup).studies)
    surrogate = Surrogate(context.density, found.guide, known=context.fixed)
    for index, study in enumerate(studies):
        context.heartbeat.detail = f"measuring around mode {index + 1} of {len(studies)}"
        with suppress(SolveError, np.linalg.LinAlgError):
            if learning.next_round(context, tuning, study):
                near = surrogate.near(modes.joint(study.labels).centre)
                design = learning.first_design(context, near, tuning, study)
                studies[index] = replace(study, design=design)
    return SearchResult(first, effects, replace(warmup, studies=tuple(studies)), found.messages)


def searched(context: Context, start: Place, length: int, searches: Searches) -> Warmup:
    """Search from `start` unless another chain has, and then a little from this chain's seed."""

    def search(others_wait: bool) -> SearchResult:
        threads = (searches.threads or usable_cores()) if others_wait else allowed_threads()
        with thread_limit(threads):
            typical, effects = burnt_in(context, first)
            there = context.at(typical)
            return _completed(there, first, outline(there, typical.position), effects)

    with context.heartbeat.during("Searching for the posterior's modes"):
        first = untuned(context, start)
        context = replace(context, fixed=first.systems)
        key = context.density.split.data_digest + start.digest + context.options.determinant
        result = searches.results.get(key, search)
        there = context.at(replace(first, place=result.warmup.state.place))
        if own := with_own_search(there, result.outline):
            result = _completed(there, first, own, result.effects)
            context.messages.append(
                "This chain's own search found a mode that the shared one missed, so it numbers "
                "the modes in its own way. Check R-hat: other chains may lack that mode."
            )
    context.messages.extend(result.messages)
    warmup = with_laplace_draws(context, result.warmup)
    chosen = warmup.tuning.modes.joint(warmup.tuning.modes.pick_by_mass(context.rng))
    state = warmup.state.moved_to(chosen.centre).holding(first.systems)
    return replace(warmup, state=state, remaining=length)
