"""One iteration of a chain: its state goes in, and the next comes out with a report."""

import logging
import math
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np
from scipy.special import bdtrc

from ..backends import Plan
from ..errors import SolveError
from ..gp.density import KeptFactors, Place, PlannedDensity, SplitDensity
from ..gp.inputs import covariance_of, is_valid
from ..gp.surrogate import Guide
from ..linalg.work import Work
from ..runtime.cuda import gpu_may_fail
from ..runtime.heartbeat import Heartbeat
from ..runtime.shared_results import SharedResults
from ..runtime.threads import allowed_threads, thread_limit, usable_cores
from .context import Context
from .footprint import require_chain_memory
from .moves import PROPOSALS, sweep
from .options import FIRST_SIZE, Options
from .reports import route_of, statistics
from .route import begins_with_cholesky
from .search.sizes import ordered_at
from .search.survey import survey
from .state import Cache, ChainState, Totals, Tuning
from .warmup import schedule
from .warmup.burn_in import burnt_in

_log = logging.getLogger("pymc")

T = TypeVar("T")
S = TypeVar("S", ChainState, ChainState | Place)

# A chain gives up after so many failures in a row: at its own position, or at its proposals.
_MOST_STUCK_ITERATIONS, _MOST_BLOCKED_ITERATIONS = 10, 30
# It also does once solves fail in over this share of its draws, beyond such a chance.
_MOST_FAILURES, _CHANCE = 0.01, 1e-3


class Report(NamedTuple):
    """An iteration's `STATS`, and what the user should be told now."""

    stats: dict[str, float]
    messages: list[str]


class Searches(NamedTuple):
    """Where chains share their search, and the threads that it gets while they wait for it."""

    results: SharedResults[schedule.Outset]
    threads: int | None


class Sampler:
    """What is the same for all iterations, and for all chains. `n_tune` only plans warm-up."""

    def __init__(
        self, density: SplitDensity, options: Options, n_tune: int, searches: Searches
    ) -> None:
        self.density, self.options, self.n_tune, self._searches = density, options, n_tune, searches
        self._plans: dict[str, Sequence[Plan]] = {}
        self._factors: KeptFactors = {}
        self._heartbeat = Heartbeat()

    def __getstate__(self) -> dict[str, object]:
        # Each process chooses its own, as it may have a GPU or not.
        return {**self.__dict__, "_plans": {}, "_factors": {}}

    def _plan(self, place: Place) -> Sequence[Plan]:
        """Choose each GP's backend, for the chains that begin at this place."""
        gps, tolerance = self.density.gps, self.options.accuracy.tol
        all_inputs = self.density.given(place.others).values(place.position)[1]
        for gp, inputs in zip(gps, all_inputs, strict=True):
            if not is_valid(inputs):
                raise ValueError(
                    f"At the starting point, '{gp.name}' has noise that is not positive, or "
                    "data, a mean or kernel parameters that are not finite. Check the data, or "
                    "pass `initvals` to pm.sample."
                )
        pairs = zip(gps, all_inputs, strict=True)
        return [gp.plan(covariance_of(inputs), tolerance) for gp, inputs in pairs]

    def context(self, state: ChainState | Place, rng: np.random.Generator) -> Context:
        """Return the context for one iteration from a state, or from a chain's start."""
        place, origin = (
            (state, state) if isinstance(state, Place) else (state.place, state.planned_at)
        )
        if origin.digest not in self._plans:
            self._plans[origin.digest] = self._plan(origin)
        density = PlannedDensity(
            self.density.given(place.others), self._plans[origin.digest], Work(), self._factors
        )
        return Context(density, self.options, rng, [], self._heartbeat)

    def _run(
        self, work: Callable[[Context, S], T], state: S, rng: np.random.Generator, threads: int
    ) -> tuple[T, list[str]]:
        """Return the work's result and messages. If a GPU fails, it is done again on the CPU."""

        def attempt(state: S) -> tuple[T, list[str]]:
            # Trajectories may overflow. That is a divergence, and is reported as one.
            with thread_limit(threads), np.errstate(all="ignore"):
                context = self.context(state, rng)
                return work(context, state), context.messages

        with gpu_may_fail():
            return attempt(state)
        self._plans.clear()
        return attempt(replace(state, cache=Cache()) if isinstance(state, ChainState) else state)

    def iterate(
        self, state: ChainState | Place, rng: np.random.Generator, is_tuning: bool, threads: int
    ) -> tuple[ChainState, Report]:
        """Make one iteration. A chain's first one begins from a bare place, and is long."""

        def work(
            context: Context, state: ChainState | Place
        ) -> tuple[ChainState, dict[str, float]]:
            state = self._begin(context, state, self.n_tune) if isinstance(state, Place) else state
            return _advance(context, state if is_tuning else _tuned(context, state), is_tuning)

        started = time.perf_counter()
        (state, stats), messages = self._run(work, state, rng, threads)
        stats["perf_counter_diff"] = time.perf_counter() - started
        return state, Report(stats, messages)

    def _begin(self, context: Context, place: Place, n_tune: int) -> ChainState:
        def search(others_wait: bool) -> schedule.Outset:
            threads = self._searches.threads or usable_cores()
            with thread_limit(threads if others_wait else allowed_threads()):
                typical = burnt_in(context, state)
                there = context.at(typical)
                return schedule.outset(there, survey(there, typical.position))

        with self._heartbeat.during(
            "Searching for the posterior's modes" if self.options.adapt else "Starting"
        ):
            state = _first_state(context, place)
            if self.options.adapt:
                found = self._searches.results.get(
                    self.density.data_digest + place.digest + self.options.determinant, search
                )
                state = schedule.start(context, state, found, n_tune)
        _log.info(route_of(state.tuning.guide))
        return state

    def end_tuning(
        self, state: ChainState, rng: np.random.Generator, threads: int
    ) -> tuple[ChainState, list[str]]:
        """Do now what the first iteration after tuning would do first. Also return any messages."""
        return self._run(_tuned, state, rng, threads)

    def resume_tuning(
        self, state: ChainState, rng: np.random.Generator, remaining: int, threads: int
    ) -> tuple[ChainState, list[str]]:
        """Tune on for `remaining` iterations, in a state that may have lost warm-up's part.

        Then warm-up begins anew. If the iterations are too few for that, the rest are made here,
        and are not recorded.
        """
        if state.warmup is not None or not self.options.adapt:
            return state, []
        length = max(remaining, min(self.n_tune, schedule.SHORTEST_ADAPTATION))

        def work(context: Context, state: ChainState) -> ChainState:
            state = replace(self._begin(context, state.planned_at, length), totals=state.totals)
            for _ in range(length - remaining):
                state, _ = _advance(context, state, is_tuning=True)
            return state

        return self._run(work, state, rng, threads)


def _first_state(context: Context, place: Place) -> ChainState:
    options, density, n = context.options, context.density, len(place.position)
    require_chain_memory(density.plans, options)
    if not math.isfinite(logp := density.split.values(place.position)[0]):
        raise ValueError(
            f"At the starting point, the model's log density without its GPs is {logp}. "
            "Pass `initvals` to pm.sample that the priors allow."
        )
    guide, step_size = Guide(), options.step_size or 0.25 / n**0.25
    if not begins_with_cholesky(options, density.plans):
        guide = ordered_at(context, place.position, [FIRST_SIZE] * len(density.plans))
    tuning = Tuning(options.first_proposal, guide, np.eye(n), step_size)
    state = ChainState(place, place, tuning)
    if not math.isfinite(context.surrogate(state).logp(place.position)):
        raise SolveError(f"Sampling cannot start here. {density.work.last_failure}")
    return state


def _with_failures_in_tuning(state: ChainState, work: Work) -> ChainState:
    count, last = (
        state.totals.failed_in_tuning + work.failed_solves,
        work.last_failure or state.totals.last_failure,
    )
    return replace(state, totals=replace(state.totals, failed_in_tuning=count, last_failure=last))


def _tuned(context: Context, state: ChainState) -> ChainState:
    """Finish any warm-up. Its work belongs to tuning, even if there are no such iterations."""
    if state.warmup is None:
        return state
    context = context.counted_apart()
    return _with_failures_in_tuning(schedule.finish(context, state), context.density.work)


def _has_moved(context: Context, before: ChainState, after: ChainState) -> bool:
    """Say whether the proposal moved. A slice always does, and would hide a chain that is stuck."""
    sliced = [x.flat_index for x in context.density.split.roles.sliced if x.other is None]
    changes = before.position != after.position
    return bool((changes if len(sliced) == len(changes) else np.delete(changes, sliced)).any())


def _require_rare_failures(totals: Totals, proposal: str) -> None:
    """Stop a chain that keeps running into places where it cannot go, and so misses their mass."""
    chance = bdtrc(totals.failed_draws - 1, totals.draws, _MOST_FAILURES)
    if chance < _CHANCE and totals.failed_draws > 2 and not PROPOSALS[proposal].rejects_by_failing:
        raise SolveError(
            f"Solves failed in {totals.failed_draws} of the first {totals.draws} draws, which "
            f"therefore miss part of the posterior. {totals.last_failure}"
        )


def _advance(
    context: Context, before: ChainState, is_tuning: bool
) -> tuple[ChainState, dict[str, float]]:
    context = context.counted_apart()
    state, info = (sweep if before.warmup is None else schedule.advance)(context, before)
    for _ in range(0 if is_tuning else context.options.thin - 1):
        state, info = sweep(context, state)
    work = context.density.work
    failed = work.failed_solves
    totals = replace(
        state.totals,
        failed_in_tuning=state.totals.failed_in_tuning + failed * is_tuning,
        last_failure=work.last_failure or state.totals.last_failure,
    )
    has_moved = _has_moved(context, before, state)
    # Warm-up has a cure of its own for an emulator that proposes the impossible.
    is_on_trial = before.warmup is not None and before.tuning.is_emulated
    blocked = failed and not has_moved and not is_on_trial
    stuck_for = state.stuck_for + 1 if info.stuck or blocked else 0
    if stuck_for >= (_MOST_STUCK_ITERATIONS if info.stuck else _MOST_BLOCKED_ITERATIONS):
        raise SolveError(
            f"The chain cannot move: solves failed in {stuck_for} iterations in a row. "
            f"{totals.last_failure}"
        )
    if not is_tuning:
        if failed and not totals.failed_solves:
            context.messages.append(f"A move was rejected. {totals.last_failure}")
        totals = totals.with_draw(has_moved, state.mode != before.mode, failed > 0)
        _require_rare_failures(totals, state.tuning.proposal)
        totals = replace(
            totals.with_correction(info.correction_acceptance, info.correction_delta),
            failed_solves=totals.failed_solves + failed,
            divergences=totals.divergences + bool(info.transition.diverging or failed),
        )
    stats = statistics(before.tuning, state.mode, info, work, failed, totals)
    return replace(state, totals=totals, stuck_for=stuck_for), stats
