"""A chain from its start, through warm-up, to its draws: in pieces that can each be saved."""

import logging
import time
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from .. import tuning
from ..gp.density import Place
from ..runtime.cuda import gpu_may_fail
from ..runtime.threads import thread_limit
from ..sampler.chain import Sampler, draw, has_moved, require_movement
from ..sampler.context import Context
from ..sampler.reports import Totals, route_of, statistics, summary
from ..sampler.state import Cache, ChainState
from ..tuning import Searches, Warmup

_log = logging.getLogger("pymc")

Stats = dict[str, float]


@dataclass(frozen=True, eq=False)
class Start:
    """Where a chain begins, and the iterations of tuning that it plans."""

    place: Place
    length: int


@dataclass(frozen=True, eq=False)
class Progress:
    """All that a chain remembers, but for its generator."""

    stage: Start | Warmup | ChainState
    totals: Totals = field(default_factory=Totals)
    #: In a chain that tunes again: the iterations that come before any recorded one, and the last
    #: draw, if there is one to go on from.
    unrecorded: int = 0
    last_draw: Place | None = None
    #: The time of the pieces since the last recorded iteration.
    seconds: float = 0.0

    @property
    def state(self) -> ChainState | None:
        stage = self.stage.state if isinstance(self.stage, Warmup) else self.stage
        return None if isinstance(stage, Start) else stage

    @property
    def start(self) -> Place:
        stage = self.stage.state if isinstance(self.stage, Warmup) else self.stage
        return stage.place if isinstance(stage, Start) else stage.planned_at

    def with_state(self, state: ChainState) -> "Progress":
        stage = self.stage
        return replace(
            self, stage=replace(stage, state=state) if isinstance(stage, Warmup) else state
        )

    @property
    def summary(self) -> list[str]:
        """What the user should be told if the chain stops here."""
        return summary(self.totals, self.state.tuning) if self.state else []


class Report(NamedTuple):
    """A piece's `STATS`, if it is an iteration to record, and what the user should be told now."""

    stats: Stats | None
    messages: list[str]


def _tune(context: Context, progress: Progress, is_tuning: bool) -> tuple[Progress, Stats | None]:
    before, work = progress.stage, context.density.work
    assert isinstance(before, Warmup)
    is_recorded = is_tuning and not progress.unrecorded
    if before.is_done and not (is_tuning or progress.unrecorded):
        state = tuning.finish(before)
        state = replace(state, place=progress.last_draw or state.place)
        return replace(progress, stage=state, last_draw=None), None
    after, info = tuning.advance(context, before)
    totals, stats = progress.totals.with_work(work, is_tuning=True), None
    if is_recorded:
        # Warm-up has a cure of its own for an emulator that proposes the impossible.
        is_blocked = work.failed_solves > 0 and not before.tuning.emulators
        is_blocked = is_blocked and not has_moved(context, before.state, after.state)
        totals = require_movement(totals, info, is_blocked)
        stats = statistics(before.tuning, after.state.mode, info, work)
    unrecorded = max(0, progress.unrecorded - 1)
    return replace(progress, stage=after, totals=totals, unrecorded=unrecorded), stats


@dataclass(frozen=True, eq=False)
class Chains:
    """Moves any chain of one sampler on."""

    sampler: Sampler
    searches: Searches

    def _piece(
        self, context: Context, progress: Progress, is_tuning: bool
    ) -> tuple[Progress, Stats | None]:
        stage = progress.stage
        if isinstance(stage, Warmup):
            return _tune(context, progress, is_tuning)
        if isinstance(stage, ChainState):
            state, totals, stats = draw(context, stage, progress.totals, is_tuning)
            return replace(progress, stage=state, totals=totals), stats
        if context.options.adapt:
            stage = tuning.begin(context, stage.place, stage.length, self.searches)
        else:
            with context.heartbeat.during("Starting"):
                stage = tuning.untuned(context, stage.place)
        _log.info(route_of(stage.tuning.guide))
        return replace(progress, stage=stage), None

    def advance(
        self, progress: Progress, rng: np.random.Generator, is_tuning: bool, threads: int
    ) -> tuple[Progress, Report]:
        """Make an iteration, or else a piece of the tuning that must come before it."""

        def attempt(before: Progress) -> tuple[Progress, Report]:
            # Trajectories may overflow. That is a divergence, and is reported as one.
            with thread_limit(threads), np.errstate(all="ignore"):
                context = self.sampler.context(before.start, rng)
                after, stats = self._piece(context, before, is_tuning)
            seconds = before.seconds + time.perf_counter() - started
            if stats is not None:
                stats, seconds = {**stats, **after.totals.stats, "perf_counter_diff": seconds}, 0.0
            return replace(after, seconds=seconds), Report(stats, context.messages)

        started = time.perf_counter()
        with gpu_may_fail():
            return attempt(progress)
        # The GPU has failed, so nothing that it holds may be used again.
        self.sampler.plans.clear()
        if state := progress.state:
            progress = progress.with_state(replace(state.holding(()), cache=Cache()))
        return attempt(progress)
