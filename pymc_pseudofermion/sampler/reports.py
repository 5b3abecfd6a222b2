"""What a chain tells the user: each iteration's statistics, and a summary at the end."""

import numpy as np

from ..gp.surrogate import Guide
from ..linalg.work import Work
from .moves.base import MoveInfo
from .search.findings import NOTABLE_MASS
from .state import ChainState, Totals, Tuning
from .warmup.policy import LOW_ACCEPTANCE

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

# A chain that moves in one draw of four stays this long about once in 20,000 draws.
_LONG_STAY = 30
# With fewer jumps than this, a mode's share is uncertain by a fifth of itself or more.
_FEW_JUMPS = 25


def route_of(guide: Guide) -> str:
    if guide.is_exact:
        return "The determinant comes from Cholesky's factor."
    return "A pseudofermion stands in for the determinant."


def statistics(
    tuning: Tuning, mode: int, info: MoveInfo, work: Work, failed: int, totals: Totals
) -> dict[str, float]:
    """Return the `STATS` of an iteration that `failed` so many solves, but for its time."""
    transition = info.transition
    sizes = [pattern.size for pattern in tuning.guide.patterns]
    n_landmarks, n_neighbors = map(max, zip((0, 0), *sizes, strict=True))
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
        "tightened": work.tightened,
        "uncompressed": work.uncompressed,
        "guided": tuning.proposal == "guided",
        "cholesky": tuning.guide.is_exact,
        "emulated": tuning.is_emulated,
        "mode": mode,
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
            "during it. Their moves were rejected"
        )
    else:
        counts = f"{totals.failed_in_tuning} solves failed during tuning, and none after it"
    return (
        f"{counts}. See `failed_solves` in the sample stats. The last failure: "
        f"{totals.last_failure}"
    )


def _mixing_report(state: ChainState) -> list[str]:
    totals, tuning = state.totals, state.tuning
    if totals.acceptance_sum < LOW_ACCEPTANCE * (totals.corrections - 10):
        acceptance = totals.acceptance_sum / totals.corrections
        symptom = f"Only {acceptance:.0%} of guided proposals were accepted"
    elif tuning.proposal == "guided" and totals.longest_stay >= _LONG_STAY:
        symptom = f"The chain stayed in one place for {totals.longest_stay} draws"
    else:
        return []
    larger = "" if tuning.guide.is_exact else ", or a larger preconditioner"
    return [
        f"{symptom}, so it mixes badly and may miss part of the posterior. Use "
        f"proposal='nuts'{larger}."
    ]


def summary(state: ChainState) -> list[str]:
    """Return what the user should be told after a chain's last draw."""
    totals, masses = state.totals, [mode.mass for mode in state.tuning.modes]
    messages = [_failure_report(totals)] if totals.failed_solves or totals.failed_in_tuning else []
    # Independent draws would change their mode about this often.
    possible = totals.corrections * (1 - sum(mass**2 for mass in masses)) if masses else 0
    if totals.jumps < min(_FEW_JUMPS, possible / 10 - 2):
        shares = ", ".join(f"{mass:.0%}" for mass in masses if mass >= NOTABLE_MASS)
        route = "" if state.tuning.guide.is_exact else ", or pass determinant='exact'"
        messages.append(
            f"The chain changed its mode only {totals.jumps} times in {totals.corrections} draws, "
            f"so the modes' shares of the draws are unreliable. The search put them at very "
            f"roughly {shares}. Draw more{route}."
        )
    return messages + _mixing_report(state)
