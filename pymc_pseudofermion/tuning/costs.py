"""What draws are worth beside their cost. Plans count that cost: warm-up must not read a clock."""

import logging
import math
import time
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..backends import CALL_COST, Plan
from ..geometry.pattern import FactorSize
from ..gp.density import PlannedDensity
from ..gp.surrogate import Guide, Surrogate
from ..sampler.context import Context
from ..sampler.emulator.factors import LARGE_SIZE, small_size
from ..sampler.emulator.interpolant import MOST_CONDITIONS

_log = logging.getLogger("pymc")

#: The surrogate with its gradient, as a multiple of the surrogate alone; see
#: benchmarks/surrogate.py. It steers choices and never results.
GRADIENT = 3.2
# The iterations of CG in a usual draw, where none has been counted.
_USUAL_ITERATIONS = 6
#: PyMC's default number of draws, over which warm-up's work must pay.
USUAL_DRAWS = 1000
# A fit may take this share of what it would save, as it can fail.
_STAKE = 1 / 3
# With more numbers in a mean's basis, it would take more memory than the factor.
_LARGEST_BASIS = 5e7
# A shorter draw, in seconds, is not worth a line in the log.
_NOTABLE_DRAW = 0.1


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


class Prices(NamedTuple):
    """Guesses of the costs of the surrogate's value and gradient, of a try and of an emulator."""

    value: float
    gradient: float
    accept_step: float
    emulator: float
    #: The steps in a trajectory of NUTS.
    n_steps: float

    @property
    def trajectory(self) -> float:
        return self.n_steps * self.gradient


def whitening_cost(plan: Plan, size: FactorSize | None) -> float:
    """Return the cost of products with G and its transpose. Without a size, G is Cholesky's."""
    if size is None:
        return CALL_COST + 25 * plan.n_replicates * plan.n_points**2
    return plan.iteration_cost(size) - plan.product_cost - CALL_COST


def _basis_size(density: PlannedDensity) -> int:
    plans, roles = density.plans, density.split.roles
    rows = sum(plans[gp].n_replicates * plans[gp].n_points for gp in roles.gps_with_means)
    return rows * len(roles.mean)


def has_mean_spaces(density: PlannedDensity) -> bool:
    """Say whether an emulator follows the means by a basis, and not by the factors."""
    return not density.split.roles.has_many_effects and _basis_size(density) <= _LARGEST_BASIS


def prices(density: PlannedDensity, guide: Guide) -> Prices:
    plans, roles = density.plans, density.split.roles
    n, d, q = len(roles.names), len(roles.covariance), len(roles.mean)
    sizes = [x.size for x in guide.patterns]
    # A fixed covariance needs no new factor, but only products with it.
    own: Sequence[FactorSize | None] = sizes or [None] * len(plans)
    whitenings = map(whitening_cost, plans, own)
    value = factor_cost(plans, guide) if d else sum(whitenings)
    # Python's own work in a try is that of several calls.
    accept_step = value + solve_cost(plans, sizes) + 4 * CALL_COST
    emulator = CALL_COST * (1 + 2 * len(roles.gps_with_means)) / 3
    emulator += 8 * n * (d if roles.has_many_effects else n)
    if has_mean_spaces(density):
        emulator += 8 * (2 * _basis_size(density) + (d + 1) * q * q)
    else:
        for gp in roles.gps_with_means:
            small = small_size(plans[gp].n_points, d, own[gp])
            emulator += whitening_cost(plans[gp], own[gp] and LARGE_SIZE)
            emulator += (d + 1) * whitening_cost(plans[gp], small)
    return Prices(value, GRADIENT * value, accept_step, emulator, 4 * n**0.3)


def emulator_pays(context: Context, guide: Guide, n_points: int, mass: float) -> bool:
    """Say whether fitting one to so many points costs much less than it saves in such a mode."""
    roles, known = context.density.split.roles, prices(context.density, guide)
    if roles.has_outside_inputs:
        return False
    # With a fixed covariance it has one point, and is free of the factor's error in the means.
    if roles.gps_with_means and not (
        len(roles.covariance) or context.latents or guide.uses_cholesky
    ):
        return True
    # A draw on it takes two trajectories. Its pilots take a few for each point, and its rounds
    # twice the last one's Cholesky factor.
    on_emulator = known.n_steps * known.emulator
    draw = 2 * on_emulator + known.accept_step
    # Under latent variables it is matched anew in each draw, about twice.
    draw += 2 * (known.gradient + 12 * known.emulator) * (context.latents is not None)
    saved = mass * USUAL_DRAWS * (known.trajectory - draw)
    conditions = min(MOST_CONDITIONS, n_points * (len(roles.covariance) + 1))
    spent = n_points * (known.gradient + 4 * on_emulator) + 200 * on_emulator + conditions**3 / 3
    return spent < _STAKE * saved


def announce_draw(context: Context, guide: Guide, position: np.ndarray) -> None:
    """Log how long a draw should take, from the time of one factor. It changes no choice."""
    density, started = context.density, time.perf_counter()
    if guide.uses_cholesky and not len(density.split.roles.covariance):
        return
    Surrogate(density, guide).logp(position)
    known, seconds = prices(density, guide), time.perf_counter() - started
    cost = known.accept_step + known.trajectory * (not emulator_pays(context, guide, 0, 1.0))
    if (seconds := seconds * cost / factor_cost(density.plans, guide)) >= _NOTABLE_DRAW:
        _log.info(f"A draw should take roughly {seconds:.2g} s.")
