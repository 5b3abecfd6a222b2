"""What draws are worth beside their cost. Plans count that cost: warm-up must not read a clock."""

import math
from collections.abc import Sequence

from ..backends import CALL_COST, Plan
from ..geometry.pattern import FactorSize
from ..gp.surrogate import Guide

#: The surrogate with its gradient, as a multiple of the surrogate alone; see
#: benchmarks/surrogate.py. It steers choices and never results.
GRADIENT = 3.2
# The iterations of CG in a usual draw, where none has been counted.
_USUAL_ITERATIONS = 6


def acceptance_for_spread(variance: float) -> float:
    """Return the acceptance rate when the change in energy is normal with this variance."""
    return math.erfc(math.sqrt(variance / 8))


def effective_share(moved: float) -> float:
    """Return the effective draws per iteration of a chain that renews itself with this chance."""
    return max(moved / (2 - moved), 1e-12)


def factor_cost(plans: Sequence[Plan], guide: Guide) -> float:
    """Return the cost of the surrogate's value."""
    if guide.uses_cholesky:
        return sum(plan.cholesky_cost for plan in plans)
    return sum(plan.factor_cost(x.size) for plan, x in zip(plans, guide.patterns, strict=True))


def solve_cost(plans: Sequence[Plan], sizes: Sequence[FactorSize]) -> float:
    """Guess the cost of one solve and one root, with factors of these sizes."""
    return _USUAL_ITERATIONS * sum(
        plan.iteration_cost(x) for plan, x in zip(plans, sizes, strict=False)
    )


def try_cost(plans: Sequence[Plan], guide: Guide, factor: float) -> float:
    """Guess the cost of an exact accept step, in which building the factors costs `factor`."""
    # Python's own work in it is that of several calls.
    return factor + solve_cost(plans, [x.size for x in guide.patterns]) + 4 * CALL_COST


def emulator_cost(n: int, mean_sizes: Sequence[int]) -> float:
    """Guess the cost of a leapfrog step in n dimensions, where each mean reads so many numbers."""
    return CALL_COST * (1 + len(mean_sizes)) + 8 * (n * n + sum(mean_sizes))
