"""Counted work, in vector-lane instructions. Warm-up must not read a clock.

The constants are fitted to `benchmarks/surrogate.py`. They steer choices and never results.
"""

import math

from ...gp.density import ObservedGP

FactorSize = tuple[int, int]

#: The surrogate with its gradient, as a multiple of the surrogate alone.
GRADIENT = 3.2
# What Python spends on any call, which is all that counts for small N.
_CALL = 4e6


def factor_cost(term: ObservedGP, n: int, sizes: FactorSize) -> float:
    """Count the work of one factor, which is that of one value of the surrogate."""
    k, entries = sizes[0], (sizes[1] + 1) ** 2
    pair = term.formula.cost
    per_point = 3000 + entries * (pair / 2 + 15 + 0.8 * k) + k * (pair + 100 + 2 * k)
    return n * per_point + 4 * k**3 + 2 * _CALL


def iteration_cost(term: ObservedGP, n: int, sizes: FactorSize) -> float:
    """Count the work of one preconditioned iteration on two vectors."""
    product = term.backend_for(n).product_cost(term.formula, n)
    return product + n * (45 * sizes[0] + 100 * sizes[1] + 2000) + _CALL


def acceptance_for_spread(variance: float) -> float:
    """Return the acceptance rate when the change in energy is normal with this variance."""
    return math.erfc(math.sqrt(variance / 8))


def effective_share(moved: float) -> float:
    """Return the effective draws per iteration of a chain that renews itself with this chance."""
    return max(moved / (2 - moved), 1e-12)
