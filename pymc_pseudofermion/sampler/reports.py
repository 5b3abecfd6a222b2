"""What a chain tells the user: each iteration's statistics, and a summary at the end."""

import numpy as np

from ..linalg.work import Work
from .moves.base import MoveInfo
from .state import Totals, Tuning
from .warmup.refitting import LOW_ACCEPTANCE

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


def statistics(
    tuning: Tuning, info: MoveInfo, work: Work, failed: int, totals: Totals
) -> dict[str, float]:
    """Return the `STATS` of an iteration that `failed` so many solves, but for its time."""
    transition = info.transition
    n_landmarks, n_neighbors = map(max, zip(*(x.size for x in tuning.guide.patterns), strict=True))
    return {
        "depth": transition.depth,
        "step_size": tuning.step_size,
        "mean_tree_accept": transition.acceptance,
        "tree_size": transition.n_steps,
        "diverging": transition.diverging or failed > 0,
        "divergences": totals.divergences,
        "energy": transition.kinetic - info.logp,
        "energy_error": transition.energy_error,
        "max_energy_error": transition.max_energy_error,
        "model_logp": info.logp,
        "reached_max_treedepth": transition.reached_max_depth,
        "cg_iterations": work.cg_iterations,
        "products": work.products,
        "failed_solves": failed,
        "guided": tuning.proposal == "guided",
        "correction_acceptance": info.correction_acceptance,
        "correction_delta": info.correction_delta,
        "correction_spread": totals.spread,
        "n_landmarks": n_landmarks,
        "n_neighbors": n_neighbors,
    }


def _failure_report(totals: Totals) -> str:
    if totals.failed_solves:
        counts = (
            f"{totals.failed_solves} solves failed after tuning, and {totals.failed_in_tuning} "
            "during it. Their moves were rejected, so the draws may miss part of the posterior"
        )
    else:
        counts = f"{totals.failed_in_tuning} solves failed during tuning, and none after it"
    return (
        f"{counts}. See `failed_solves` in the sample stats. The last failure: "
        f"{totals.last_failure}"
    )


def summary(totals: Totals) -> list[str]:
    """Return what the user should be told after a chain's last draw."""
    messages = [_failure_report(totals)] if totals.failed_solves or totals.failed_in_tuning else []
    if totals.acceptance_sum < LOW_ACCEPTANCE * (totals.corrections - 10):
        messages.append(
            f"Only {totals.acceptance_sum / totals.corrections:.0%} of guided proposals were "
            "accepted, so this chain mixes slowly. Tune for longer, use a larger "
            "preconditioner, or use proposal='nuts'."
        )
    return messages
