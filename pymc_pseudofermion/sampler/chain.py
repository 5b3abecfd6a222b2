"""One iteration of a chain: its state goes in, and the next comes out with a report."""

import math
import time
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..backends import Plan
from ..errors import SolveError
from ..gp.density import Place, PlannedDensity, SplitDensity
from ..gp.inputs import covariance_of, is_valid
from ..linalg.work import Work
from ..runtime.threads import thread_limit
from .context import Context
from .footprint import require_chain_memory
from .moves import sweep
from .options import FIRST_SIZE, Options
from .reports import statistics
from .state import ChainState, Tuning
from .warmup import schedule
from .warmup.calibration import guide_at

# A chain gives up after so many failures in a row: at its own position, or at its proposals.
_MOST_STUCK_ITERATIONS, _MOST_BLOCKED_ITERATIONS = 10, 30


class Report(NamedTuple):
    """An iteration's `STATS`, and what the user should be told now."""

    stats: dict[str, float]
    messages: list[str]


class Sampler:
    """What is the same for all iterations, and for all chains. `n_tune` only plans warm-up."""

    def __init__(self, density: SplitDensity, options: Options, n_tune: int) -> None:
        self.density, self.options, self.n_tune = density, options, n_tune
        self._plans: dict[str, Sequence[Plan]] = {}

    def __getstate__(self) -> dict[str, object]:
        # Each process chooses its own, as it may have a GPU or not.
        return {**self.__dict__, "_plans": {}}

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
            self.density.given(place.others), self._plans[origin.digest], Work()
        )
        return Context(density, self.options, rng, [])

    def iterate(
        self, state: ChainState | Place, rng: np.random.Generator, is_tuning: bool, threads: int
    ) -> tuple[ChainState, Report]:
        """Make one iteration. A chain's first one begins from a bare place, and is long."""
        started = time.perf_counter()
        # Trajectories may overflow. That is a divergence, and is reported as one.
        with thread_limit(threads), np.errstate(all="ignore"):
            context = self.context(state, rng)
            if isinstance(state, Place):
                state = _first_state(context, state, self.n_tune)
            state, stats = _advance(context, state, is_tuning)
        stats["perf_counter_diff"] = time.perf_counter() - started
        return state, Report(stats, context.messages)

    def end_tuning(
        self, state: ChainState, rng: np.random.Generator
    ) -> tuple[ChainState, list[str]]:
        """Do now what the first iteration after tuning would do first. Also return any messages."""
        context = self.context(state, rng)
        return _without_warmup(context, state), context.messages

    def resume_tuning(
        self, state: ChainState, rng: np.random.Generator, remaining: int, threads: int
    ) -> tuple[ChainState, list[str]]:
        """Tune on for `remaining` iterations, in a state that may have lost warm-up's part.

        If those are too few to begin anew, the rest are made here, and are not recorded.
        """
        messages: list[str] = []
        if self.options.adapt and state.warmup is None:
            length = max(remaining, min(self.n_tune, schedule.SHORTEST_WHOLE_WARMUP))
            state = schedule.begin(self.options, state, length)
            for _ in range(length - remaining):
                state, report = self.iterate(state, rng, True, threads)
                messages += report.messages
        return state, messages


def _first_state(context: Context, place: Place, n_tune: int) -> ChainState:
    options, density, n = context.options, context.density, len(place.position)
    require_chain_memory(density.plans, options)
    if not math.isfinite(logp := density.split.values(place.position)[0]):
        raise ValueError(
            f"At the starting point, the model's log density without its GPs is {logp}. "
            "Pass `initvals` to pm.sample that the priors allow."
        )
    guide, step_size = guide_at(context, place.position, FIRST_SIZE), options.step_size
    tuning = Tuning(options.first_proposal, guide, np.eye(n), step_size or 0.25 / n**0.25)
    state = ChainState(place, place, tuning)
    if not math.isfinite(context.surrogate(state).logp(place.position)):
        raise SolveError(f"Sampling cannot start here. {density.work.last_failure}")
    return schedule.start(context, state, n_tune) if options.adapt else state


def _without_warmup(context: Context, state: ChainState) -> ChainState:
    return state if state.warmup is None else schedule.finish(context, state)


def _advance(
    context: Context, state: ChainState, is_tuning: bool
) -> tuple[ChainState, dict[str, float]]:
    work = context.density.work
    before = state if is_tuning else _without_warmup(context, state)
    # Failures in the search for a start belong to tuning, even if there is none.
    in_search = 0 if is_tuning else work.failed_solves
    state, info = (sweep if before.warmup is None else schedule.advance)(context, before)
    failed = work.failed_solves - in_search
    totals = replace(
        state.totals,
        failed_in_tuning=state.totals.failed_in_tuning + (failed if is_tuning else in_search),
        last_failure=work.last_failure or state.totals.last_failure,
    )
    blocked = failed and np.array_equal(state.position, before.position)
    stuck_for = state.stuck_for + 1 if info.stuck or blocked else 0
    if stuck_for >= (_MOST_STUCK_ITERATIONS if info.stuck else _MOST_BLOCKED_ITERATIONS):
        raise SolveError(
            f"The chain cannot move: solves failed in {stuck_for} iterations in a row. "
            f"{totals.last_failure}"
        )
    if not is_tuning:
        if failed and not totals.failed_solves:
            context.messages.append(f"A move was rejected. {totals.last_failure}")
        totals = replace(
            totals.with_correction(info.correction_acceptance, info.correction_delta),
            failed_solves=totals.failed_solves + failed,
            divergences=totals.divergences + bool(info.transition.diverging or failed),
        )
    stats = statistics(before.tuning, info, work, failed, totals)
    return replace(state, totals=totals, stuck_for=stuck_for), stats
