"""What all iterations share, and the account that a chain keeps of each."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import bdtrc

from ..backends import Plan
from ..errors import SolveError
from ..gp.density import Place, PlannedDensity, SplitDensity
from ..gp.inputs import covariance_of, is_valid
from ..linalg.work import Work
from ..runtime.heartbeat import Heartbeat
from .context import Context, Latents
from .moves import MoveInfo
from .options import Options
from .proposals import PROPOSALS, sweep
from .reports import Totals, statistics
from .state import ChainState

# A chain gives up after so many failures in a row: at its own position, or at its proposals.
_MOST_STUCK_ITERATIONS, _MOST_BLOCKED_ITERATIONS = 10, 30
# It also does once solves fail in over this share of its draws, beyond such a chance.
_MOST_FAILURES, _CHANCE = 0.01, 1e-3


class Sampler:
    """A density with its options, and the plans of the chains that have run in this process."""

    def __init__(self, density: SplitDensity, latents: Latents | None, options: Options) -> None:
        self.density, self.latents, self.options = density, latents, options
        self.plans: dict[str, Sequence[Plan]] = {}
        self._heartbeat = Heartbeat()

    def __getstate__(self) -> dict[str, object]:
        # Each process chooses its own, as it may have a GPU or not.
        return {**self.__dict__, "plans": {}}

    def _plan(self, place: Place) -> Sequence[Plan]:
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

    def context(self, start: Place, rng: np.random.Generator) -> Context:
        """Return the context for one iteration of a chain, whose `start` chooses the backends."""
        if start.digest not in self.plans:
            self.plans[start.digest] = self._plan(start)
        density = PlannedDensity(self.density.given(start.others), self.plans[start.digest], Work())
        return Context(density, self.latents, self.options, rng, [], self._heartbeat)


def has_moved(context: Context, before: ChainState, after: ChainState) -> bool:
    """Say whether the proposal moved. A slice always does, and would hide a chain that is stuck."""
    own = list(context.latents.own_entries) if context.latents else []
    changes = before.position != after.position
    return bool((changes if len(own) == len(changes) else np.delete(changes, own)).any())


def require_movement(totals: Totals, info: MoveInfo, is_blocked: bool) -> Totals:
    """Count an iteration in which failed solves kept the chain in its place, and stop at many."""
    count = totals.stuck_for + 1 if info.stuck or is_blocked else 0
    if count >= (_MOST_STUCK_ITERATIONS if info.stuck else _MOST_BLOCKED_ITERATIONS):
        raise SolveError(
            f"The chain cannot move: solves failed in {count} iterations in a row. "
            f"{totals.last_failure}"
        )
    return replace(totals, stuck_for=count)


def _require_rare_failures(totals: Totals, proposal: str) -> None:
    """Stop a chain that keeps running into places where it cannot go, and so misses their mass."""
    chance = bdtrc(totals.failed_draws - 1, totals.draws, _MOST_FAILURES)
    if chance < _CHANCE and totals.failed_draws > 2 and not PROPOSALS[proposal].rejects_by_failing:
        raise SolveError(
            f"Solves failed in {totals.failed_draws} of the first {totals.draws} draws, which "
            f"therefore miss part of the posterior. {totals.last_failure}"
        )


def draw(
    context: Context, before: ChainState, totals: Totals, is_tuning: bool
) -> tuple[ChainState, Totals, dict[str, float]]:
    """Make one iteration with a frozen tuning, and return its statistics too."""
    state, work = before, context.density.work
    for _ in range(1 if is_tuning else context.options.thin):
        state, info = sweep(context, state)
    moved = has_moved(context, before, state)
    stats = statistics(state.tuning, state.mode, info, work)
    is_blocked = work.failed_solves > 0 and not moved
    totals = require_movement(totals.with_work(work, is_tuning), info, is_blocked)
    if not is_tuning:
        if work.failed_solves and not totals.failed_solves:
            context.messages.append(f"A move was rejected. {totals.last_failure}")
        totals = totals.with_draw(stats, moved, state.mode != before.mode)
        _require_rare_failures(totals, state.tuning.proposal)
    return state, totals, stats
