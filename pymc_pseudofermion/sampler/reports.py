"""What a chain tells the user: each iteration's statistics, and a summary at the end."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ..gp.surrogate import Guide
from ..linalg.work import Work
from .moves import MoveInfo
from .state import Tuning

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
    "tightened": np.int64,
    "uncompressed": np.int64,
    "guided": bool,
    "cholesky": bool,
    "emulated": bool,
    "mode": np.int64,
    "correction_acceptance": np.float64,
    "correction_delta": np.float64,
    "correction_spread": np.float64,
    "n_landmarks": np.int64,
    "n_neighbors": np.int64,
    "perf_counter_diff": np.float64,
}

#: Below this acceptance a guided chain mixes badly, and another kind of move gives more.
LOW_ACCEPTANCE = 0.25
#: A mode with less of the mass than this is not worth a word.
NOTABLE_MASS = 0.01
# A chain that moves in one draw of four stays this long about once in 20,000 draws.
_LONG_STAY = 30
# With fewer jumps than this, a mode's share is uncertain by a fifth of itself or more.
_FEW_JUMPS = 25


@dataclass(frozen=True)
class Totals:
    """The sums behind the sample stats and the last report. Most begin after tuning."""

    failed_in_tuning: int = 0
    last_failure: str = ""
    #: The iterations in a row in which failed solves kept the chain in its place.
    stuck_for: int = 0
    #: All draws, and those in which a solve failed.
    draws: int = 0
    failed_draws: int = 0
    failed_solves: int = 0
    divergences: int = 0
    corrections: int = 0
    delta_sum: float = 0.0
    delta_square_sum: float = 0.0
    #: The draws in a row at the present position, and the most at any.
    stay: int = 0
    longest_stay: int = 0
    #: The draws that lay in another mode than the one before.
    jumps: int = 0

    def with_work(self, work: Work, is_tuning: bool) -> "Totals":
        count = self.failed_in_tuning + is_tuning * work.failed_solves
        last = work.last_failure or self.last_failure
        return replace(self, failed_in_tuning=count, last_failure=last)

    def with_draw(self, stats: Mapping[str, float], has_moved: bool, has_jumped: bool) -> "Totals":
        stay, delta = 1 if has_moved else self.stay + 1, float(stats["correction_delta"])
        totals = replace(
            self,
            draws=self.draws + 1,
            failed_draws=self.failed_draws + bool(stats["failed_solves"]),
            failed_solves=self.failed_solves + int(stats["failed_solves"]),
            divergences=self.divergences + bool(stats["diverging"]),
            stay=stay,
            longest_stay=max(self.longest_stay, stay),
            jumps=self.jumps + bool(has_jumped),
        )
        # A failed solve, or no move to correct, leaves no Δ.
        if not math.isfinite(delta):
            return totals
        return replace(
            totals,
            corrections=self.corrections + 1,
            delta_sum=self.delta_sum + delta,
            delta_square_sum=self.delta_square_sum + delta * delta,
        )

    @property
    def stats(self) -> dict[str, float]:
        """Those of the `STATS` that are over all draws so far."""
        count, spread = self.corrections, math.nan
        if count > 1:
            squares = self.delta_square_sum - self.delta_sum * self.delta_sum / count
            spread = math.sqrt(max(squares, 0.0) / (count - 1))
        return {"divergences": self.divergences, "correction_spread": spread}


def route_of(guide: Guide) -> str:
    if guide.uses_cholesky:
        return "The determinant comes from Cholesky's factor."
    return "A pseudofermion stands in for the determinant."


def statistics(tuning: Tuning, mode: int, info: MoveInfo, work: Work) -> dict[str, float]:
    """Return the `STATS` of an iteration, but for its time and the `Totals`."""
    transition, failed = info.transition, work.failed_solves
    sizes = [pattern.size for pattern in tuning.guide.patterns]
    n_landmarks, n_neighbors = map(max, zip((0, 0), *sizes, strict=True))
    return {
        "depth": transition.depth,
        "step_size": tuning.step_size,
        "mean_tree_accept": transition.acceptance,
        "tree_size": transition.n_steps,
        "diverging": transition.diverging or failed > 0,
        "energy": transition.kinetic - info.logp,
        "energy_error": transition.energy_error,
        "max_energy_error": transition.max_energy_error,
        "model_logp": info.logp,
        "reached_max_treedepth": transition.reached_max_depth,
        "cg_iterations": work.cg_iterations,
        "products": work.products,
        "failed_solves": failed,
        "tightened": work.tightened,
        "uncompressed": work.uncompressed,
        "guided": tuning.proposal == "guided",
        "cholesky": tuning.guide.uses_cholesky,
        "emulated": bool(tuning.emulators),
        "mode": mode,
        "correction_acceptance": info.correction_acceptance,
        "correction_delta": info.correction_delta,
        "n_landmarks": n_landmarks,
        "n_neighbors": n_neighbors,
    }


def _failure_report(totals: Totals) -> str:
    if totals.failed_solves:
        counts = (
            f"{totals.failed_solves} solves failed after tuning, and {totals.failed_in_tuning} "
            "during it. Their moves were rejected"
        )
    else:
        counts = f"{totals.failed_in_tuning} solves failed during tuning, and none after it"
    last = totals.last_failure and f" The last failure: {totals.last_failure}"
    return f"{counts}. See `failed_solves` in the sample stats.{last}"


def _mixing_report(totals: Totals, tuning: Tuning) -> list[str]:
    if tuning.proposal != "guided" or totals.longest_stay < _LONG_STAY:
        return []
    cure = (
        "" if tuning.guide.uses_cholesky else " Pass a larger preconditioner, or proposal='nuts'."
    )
    return [
        f"The chain stayed in one place for {totals.longest_stay} draws, so it mixes badly and may "
        f"miss part of the posterior.{cure}"
    ]


def summary(totals: Totals, tuning: Tuning) -> list[str]:
    """Return what the user should be told after a chain's last draw."""
    messages = [_failure_report(totals)] if totals.failed_solves or totals.failed_in_tuning else []
    # Independent draws would change their mode about this often.
    same = math.prod(float(x.peak_masses @ x.peak_masses) for x in tuning.modes.blocks)
    if totals.jumps < min(_FEW_JUMPS, totals.corrections * (1 - same) / 10 - 2):
        route = "" if tuning.guide.uses_cholesky else ", or pass determinant='exact'"
        messages.append(
            f"The chain changed its mode only {totals.jumps} times in {totals.corrections} draws, "
            f"so the modes' shares of the draws are unreliable. Draw more{route}."
        )
    return messages + _mixing_report(totals, tuning)
