"""Picking the numbers of landmarks and of neighbours, by counted work per effective draw."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ...backends import Plan
from ...errors import SolveError
from ...geometry.ordering import Ordering
from ...geometry.pattern import FactorSize, VecchiaPattern
from ...gp.density import marginal_scale
from ...gp.factor_sizes import Ladders
from ...gp.inputs import are_equal, covariance_of, is_valid
from ...gp.landmarks import KernelOrdering
from ...gp.region import Region
from ...gp.surrogate import Guide
from ...linalg.solvers import Accuracy, Solving, VecchiaSolver
from ...linalg.work import Work
from ...sampler.context import Context
from ...sampler.options import FIRST_SIZE, Vecchia
from ...systems import IterativeSystem, KernelValues
from .. import costs
from ..route import begins_with_cholesky, may_use_cholesky, require_cholesky_memory
from .levels import SIZE_AT_MODE

# The cost has one valley for rough functions, which want neighbours, and one for noisy data.
_VALLEYS = (FactorSize(0, 31), FactorSize(128, 7))
# A draw's factors, with warm-up's share: on an emulator, and by NUTS on the surrogate.
_FACTORS_EMULATED, _FACTORS_BY_NUTS = 1.3, 40
# With exact forces: Cholesky's gradient beside a solve, less what it gains by having no φ.
_CHOLESKY_FOR_FORCES = 2
# Trials go this many sds from the centre, where the density is still defined.
_SHORT_STEP = 0.25


def descend(ladders: Ladders, size: FactorSize, cost: Callable[[FactorSize], float]) -> FactorSize:
    """Walk along the ladders for as long as `cost` falls."""
    size = min([size, *map(ladders.nearest, _VALLEYS)], key=cost)
    while math.isinf(cost(size)) and size != ladders.moved(size, (1, 1)):
        size = ladders.moved(size, (1, 1))
    start = None
    while size != start:
        start = size
        for by in ((1, 0), (0, 1), (-1, 0), (0, -1), (1, -1), (-1, 1)):
            while cost(trial := ladders.moved(size, by)) < 0.97 * cost(size):
                size = trial
    return size


@dataclass(kw_only=True)
class SizeTrials:
    """Measures candidate sizes for one GP.

    `centre` is the covariance at the posterior's centre. `around` holds some near it, for a
    guided proposal, and is empty where the factor only preconditions. `reach` is the squared
    ratio of a typical draw's distance to theirs. `beyond` holds those at other modes.
    `factors_per_solve` is the number of factors, or their equal in gradients, for each solve.
    `normals`, of shape (probes, N), is noise that all candidates share. No size that costs more
    than `ceiling` is of interest.
    """

    plan: Plan
    ordering: Ordering
    centre: KernelValues
    around: Sequence[KernelValues]
    reach: float
    beyond: Sequence[KernelValues]
    factors_per_solve: float
    accuracy: Accuracy
    work: Work
    normals: np.ndarray
    ceiling: float
    known: dict[FactorSize, float] = field(default_factory=dict)
    fewest_iterations: float = math.inf

    def cost(self, size: FactorSize) -> float:
        """Estimate the work per effective draw; infinite if it cannot be the best so far."""
        if size not in self.known:
            fixed = self.factors_per_solve * self.plan.factor_cost(size)
            # Iterations at the real tolerance, for each one at the rough tolerance.
            stretch = max(1.0, math.log(self.accuracy.tol) / math.log(self.accuracy.rough.tol))
            per_iteration = stretch * self.plan.iteration_cost(size)
            affordable = (min([self.ceiling, *self.known.values()]) - fixed) / per_iteration
            self.known[size] = math.inf
            if affordable >= 1:
                iterations, worth = self._measure(self.ordering.pattern(*size), affordable)
                self.known[size] = (fixed + iterations * per_iteration) / max(worth, 1e-30)
        return self.known[size]

    def _measure(self, pattern: VecchiaPattern, affordable: float) -> tuple[float, float]:
        """Return the iterations of one root, and the worth that ψ's noise leaves a draw."""
        # A factor that is far slower to converge than another has far lower acceptance as well.
        limit = int(min(affordable, 2 * self.fewest_iterations + 2, self.accuracy.max_iterations))
        accuracy = replace(self.accuracy.rough, max_iterations=limit)

        def solver_at(covariance: KernelValues) -> VecchiaSolver:
            system = self.plan.single.system(covariance, pattern)
            assert isinstance(system, IterativeSystem)
            return system.solver(Solving(accuracy, self.work))

        try:
            solver, before = solver_at(self.centre), self.work.cg_iterations
            roots = solver.run(
                [solver.inverse_root(row) for row in solver.device.put(self.normals)]
            )
            iterations = (self.work.cg_iterations - before) / len(roots)
            self.fewest_iterations = min(self.fewest_iterations, iterations)
            if not self.around:
                return iterations, 1.0
            psi = solver.device.stack([root for root, _ in roots])
            image = solver.whitened_product(psi)
            # Var(½ ψᵀ ΔB ψ) is about ½ |ΔB ψ|².
            changes = (
                solver_at(x).whitened_product(psi) - image for x in [*self.around, *self.beyond]
            )
            variances = [0.5 * float((x * x).sum()) / len(psi) for x in changes]
        except SolveError:
            return math.inf, 0.0
        # Two draws lie √2 times as far apart as one does from the centre.
        near, far = np.split(variances, [len(self.around)])
        acceptance = costs.acceptance_for_spread(2 * self.reach * near.mean())
        # Users ask for a number of draws, so a low rate costs them more than time.
        worth = costs.effective_share(acceptance) * min(1.0, acceptance / 0.9) ** 3
        # One ψ must suit both ends of a jump. This is about the share that such jumps renew, and
        # still tells sizes apart where hardly any would be accepted.
        return iterations, worth / (1 + far.max(initial=0.0) / 2) ** 2


def ordered_at(context: Context, position: np.ndarray, sizes: Sequence[FactorSize]) -> Guide:
    """Order the points as the kernel sees them at `position`, for factors of about these sizes."""
    gps = zip(context.density.plans, context.density.covariances(position), sizes, strict=True)
    return Guide(
        tuple(
            KernelOrdering(plan.formula, covariance).pattern(
                *context.options.ladders(plan.n_points).nearest(size)
            )
            for plan, covariance, size in gps
        )
    )


def _best_guide(
    context: Context, centre: np.ndarray, scale: np.ndarray, others: Sequence[np.ndarray]
) -> Guide:
    """Search for each GP's best size, or return Cholesky's guide if that is allowed and wins."""
    density, rng = context.within(Region.around(centre, scale)).density, context.rng
    options = context.options
    indices, is_guided = density.split.roles.covariance, options.first_proposal == "guided"
    d, around = len(indices), []
    for unit in np.linalg.qr(rng.standard_normal((d, min(d, 3) * is_guided)))[0].T:
        position = centre.copy()
        position[indices] += _SHORT_STEP * marginal_scale(scale, indices) @ unit
        around.append(density.inputs(position))
    factors, choleskys = 1.0, float(_CHOLESKY_FOR_FORCES)
    if is_guided:
        is_emulated = costs.emulator_pays(context, Guide(), 0, 1.0)
        factors = choleskys = _FACTORS_EMULATED if is_emulated else _FACTORS_BY_NUTS
    exact = choleskys * costs.factor_cost(density.plans, Guide())
    left, patterns = exact if may_use_cholesky(options, density.plans) else math.inf, []
    here, beyond = density.inputs(centre), [density.inputs(x) for x in others]
    for index, (plan, covariance) in enumerate(
        zip(density.plans, density.covariances(centre), strict=True)
    ):
        trials = SizeTrials(
            plan=plan,
            ordering=KernelOrdering(plan.formula, covariance),
            centre=covariance,
            around=[covariance_of(near[index]) for near in around if is_valid(near[index])],
            reach=d * len(density.plans) * plan.n_replicates / _SHORT_STEP**2,
            beyond=[
                covariance_of(x[index]) for x in beyond if not are_equal(x[index], here[index])
            ],
            factors_per_solve=factors if d else 0,
            accuracy=options.accuracy,
            work=density.work,
            normals=rng.standard_normal((3 if is_guided else 1, plan.n_points)),
            ceiling=left,
        )
        ladders = options.ladders(plan.n_points)
        size = ladders.nearest(SIZE_AT_MODE)
        if len(ladders.landmarks) * len(ladders.neighbors) > 1:
            size = descend(ladders, size, trials.cost)
        if math.isfinite(left) and (left := left - trials.cost(size)) < 0:
            return Guide()
        patterns.append(trials.ordering.pattern(*size))
    return Guide(tuple(patterns))


def guide_for(
    context: Context, centre: np.ndarray, scale: np.ndarray, others: Sequence[np.ndarray]
) -> Guide:
    """Choose the route and the factors for the chief mode, and for jumps to the `others`."""
    options, density = context.options, context.density
    is_free = may_use_cholesky(options, density.plans)
    if begins_with_cholesky(options, density.plans):
        return Guide()
    if not isinstance(options.preconditioner, Vecchia):
        return ordered_at(context, centre, [FIRST_SIZE] * len(density.plans))
    is_once = is_free and not len(density.split.roles.covariance) and costs.has_mean_spaces(density)
    guide = Guide() if is_once else _best_guide(context, centre, scale, others)
    if guide.uses_cholesky:
        require_cholesky_memory(density.plans)
    return guide
