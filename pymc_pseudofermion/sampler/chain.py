"""One chain from its first iteration to its last, with its statistics and messages."""

import math
import time
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..errors import SolveError
from ..gp.actions import ExactForces
from ..gp.density import SplitDensity
from ..gp.failures import failure_report
from ..gp.surrogate import Surrogate
from ..linalg.cg import Work
from ..runtime.threads import thread_limit
from .footprint import require_chain_memory
from .options import Options
from .transitions import Draw, Transitions, Tuning
from .warmup.calibration import Calibration
from .warmup.schedule import LOW_ACCEPTANCE, Warmup

# A chain gives up after so many failures in a row: at its own position, or at its proposals.
_MOST_STUCK_ITERATIONS, _MOST_BLOCKED_ITERATIONS = 10, 30

#: The statistics of each draw. The first eleven have the names that PyMC's NUTS gives them.
STATS = {
    "depth": np.int64,
    "step_size": np.float64,
    "mean_tree_accept": np.float64,
    "tree_size": np.float64,
    "diverging": bool,
    "divergences": np.int64,
    "energy": np.float64,
    "energy_error": np.float64,
    "max_energy_error": np.float64,
    "model_logp": np.float64,
    "reached_max_treedepth": bool,
    "cg_iterations": np.int64,
    "products": np.int64,
    "failed_solves": np.int64,
    "guided": bool,
    "correction_acceptance": np.float64,
    "correction_delta": np.float64,
    "correction_spread": np.float64,
    "n_landmarks": np.int64,
    "n_neighbors": np.int64,
    "perf_counter_diff": np.float64,
}


@dataclass
class Totals:
    """Counts since tuning ended, apart from `failed_in_tuning`."""

    divergences: int = 0
    failed_in_tuning: int = 0
    failed_solves: int = 0
    corrections: int = 0
    acceptance_sum: float = 0.0
    delta_sum: float = 0.0
    delta_square_sum: float = 0.0

    def add_correction(self, acceptance: float, delta: float) -> None:
        # A failed solve, or no move to correct, leaves no Δ.
        if math.isfinite(delta):
            self.corrections += 1
            self.acceptance_sum += acceptance
            self.delta_sum += delta
            self.delta_square_sum += delta * delta

    @property
    def spread(self) -> float:
        """The standard deviation of the changes in Δ so far."""
        if self.corrections < 2:
            return math.nan
        squares = self.delta_square_sum - self.delta_sum * self.delta_sum / self.corrections
        return math.sqrt(max(squares, 0.0) / (self.corrections - 1))


class Chain:
    """All the state of one chain. `n_tune` only plans warm-up; `stop_tuning` ends it."""

    def __init__(
        self, target: SplitDensity, options: Options, rng: np.random.Generator, n_tune: int
    ) -> None:
        self.target, self.options, self.work, self.totals = target, options, Work(), Totals()
        forces = ExactForces(target, options.preconditioner, options.accuracy, self.work)
        self.kernel = Transitions(options, forces, rng)
        self._calibration = Calibration(target, options, self.work, rng)
        self.warmup = Warmup(self.kernel, self._calibration, n_tune) if options.adapt else None
        self.tuning: Tuning | None = None
        self.started, self.is_tuning, self.stuck_for = False, True, 0
        self._messages: list[str] = self.warmup.messages if self.warmup else []

    def stop_tuning(self) -> None:
        self.is_tuning = False

    def _first_surrogate(self, position: np.ndarray) -> Surrogate:
        logp, all_values = self.target.values(position)
        sizes = [len(values.residual) for values in all_values]
        require_chain_memory(self.target.terms, sizes, self.options)
        for name, values in zip(self.target.names, all_values, strict=True):
            if not values.is_valid():
                raise ValueError(
                    f"At the starting point, '{name}' has noise that is not positive, or "
                    "data, a mean or kernel parameters that are not finite. Check the data, or "
                    "pass `initvals` to pm.sample."
                )
        surrogate = self._calibration.at(position)
        if not math.isfinite(logp):
            raise ValueError(
                f"At the starting point, the model's log density without its GPs is {logp}. "
                "Pass `initvals` to pm.sample that the priors allow."
            )
        if not math.isfinite(surrogate.logp(position)):
            raise SolveError(f"Sampling cannot start here. {self.work.last_failure}")
        return surrogate

    def _start(self, position: np.ndarray) -> np.ndarray:
        surrogate = self._first_surrogate(position)
        self.started = True
        if self.warmup is not None:
            return self.warmup.start(surrogate, position)
        step_size = self.options.step_size or 0.25 / len(position) ** 0.25
        proposal = self.options.first_proposal
        self.tuning = Tuning(proposal, surrogate, np.eye(len(position)), step_size)
        return position

    def advance(self, position: np.ndarray, threads: int) -> tuple[np.ndarray, dict[str, Any]]:
        """Make one iteration, and return the new position and its `STATS`."""
        started = time.perf_counter()
        # Trajectories may overflow. That is a divergence, and is reported as one.
        with thread_limit(threads), np.errstate(all="ignore"):
            position, stats = self._iterate(position)
        return position, {**stats, "perf_counter_diff": time.perf_counter() - started}

    def _iterate(self, position: np.ndarray) -> tuple[np.ndarray, dict[str, Any]]:
        before = replace(self.work)
        if not self.started:
            position = self._start(position)
        if self.warmup is not None and not self.is_tuning:
            self.tuning, self.warmup = self.warmup.finish(), None
        # Failures in the search for a start belong to tuning, even if there is none.
        in_search = 0 if self.is_tuning else self.work.failed_solves - before.failed_solves
        if self.warmup is not None:
            tuning, draw = self.warmup.tuning, self.warmup.advance(position)
        else:
            assert self.tuning is not None
            tuning, draw = self.tuning, self.kernel.exact(self.tuning, position)
        self.totals.failed_in_tuning += in_search
        failed = self.work.failed_solves - before.failed_solves - in_search
        blocked = failed and np.array_equal(draw.transition.state.position, position)
        self.stuck_for = self.stuck_for + 1 if draw.stuck or blocked else 0
        if self.stuck_for >= (_MOST_STUCK_ITERATIONS if draw.stuck else _MOST_BLOCKED_ITERATIONS):
            raise SolveError(
                f"The chain cannot move: solves failed in {self.stuck_for} iterations in a row. "
                f"{self.work.last_failure}"
            )
        return draw.transition.state.position, self._record(tuning, draw, before, failed)

    def _record(self, tuning: Tuning, draw: Draw, before: Work, failed: int) -> dict[str, Any]:
        move, totals = draw.transition, self.totals
        diverging = move.diverging or failed > 0
        if self.is_tuning:
            totals.failed_in_tuning += failed
        else:
            if failed and not totals.failed_solves:
                self._messages.append(f"A move was rejected. {self.work.last_failure}")
            totals.failed_solves += failed
            totals.divergences += diverging
            totals.add_correction(draw.correction_acceptance, draw.correction_delta)
        sizes = np.max([pattern.sizes for pattern in tuning.surrogate.patterns], axis=0)
        return {
            "depth": move.depth,
            "step_size": tuning.step_size,
            "mean_tree_accept": move.acceptance,
            "tree_size": move.n_steps,
            "diverging": diverging,
            "divergences": totals.divergences,
            "energy": move.kinetic - draw.logp,
            "energy_error": move.energy_error,
            "max_energy_error": move.max_energy_error,
            "model_logp": draw.logp,
            "reached_max_treedepth": move.reached_max_depth,
            "cg_iterations": self.work.cg_iterations - before.cg_iterations,
            "products": self.work.products - before.products,
            "failed_solves": failed,
            "guided": tuning.proposal == "guided",
            "correction_acceptance": draw.correction_acceptance,
            "correction_delta": draw.correction_delta,
            "correction_spread": totals.spread,
            "n_landmarks": sizes[0],
            "n_neighbors": sizes[1],
        }

    def take_messages(self) -> list[str]:
        """Return what the user should be told now."""
        messages = self._messages[:]
        self._messages.clear()
        return messages

    def summary(self) -> list[str]:
        """Return what the user should be told after the last draw."""
        messages, totals = [], self.totals
        if totals.failed_solves or totals.failed_in_tuning:
            counts = totals.failed_in_tuning, totals.failed_solves
            messages.append(failure_report(*counts, self.work.last_failure))
        if totals.acceptance_sum < LOW_ACCEPTANCE * (totals.corrections - 10):
            messages.append(
                f"Only {totals.acceptance_sum / totals.corrections:.0%} of guided proposals were "
                "accepted, so this chain mixes slowly. Tune for longer, use a larger "
                "preconditioner, or use proposal='nuts'."
            )
        return messages
