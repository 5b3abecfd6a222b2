"""The paper's iteration: an exact refresh of the field φ, then a transition with exact forces."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from ...backends import Operator
from ...gp.actions import Conditional, given_fresh_fields
from ...gp.density import Density, Evaluation
from ...gp.surrogate import Surrogate
from ...linalg.nystrom import NystromSketch
from ...linalg.solvers import NystromSolver, PlainSolver, Solver, VecchiaSolver
from ..context import Context
from ..options import Nystrom
from ..state import ChainState, Sketches, Tuning
from ..transitions.hamiltonian import Transition, drift, hmc
from ..transitions.implicit import implicit_midpoint
from ..transitions.nuts import nuts
from .base import MoveInfo, stay, surrogate_here

_PAPER_STEPS = 3


def renew_sketches(context: Context, state: ChainState) -> tuple[ChainState, None]:
    """Draw the Nyström preconditioners anew, if they are in use and due."""
    choice, density = context.options.preconditioner, context.density
    if not isinstance(choice, Nystrom) or state.tuning.guide.is_exact:
        return state, None
    sketches, uses = state.sketches
    if uses % choice.refresh_every == 0:
        sketches = tuple(
            NystromSketch.draw(plan.operator(covariance), choice.rank, context.rng, density.work)
            for plan, covariance in zip(
                density.plans, density.covariances(state.position), strict=True
            )
        )
    return replace(state, sketches=Sketches(sketches, uses + 1)), None


def _solver(context: Context, state: ChainState, index: int, operator: Operator) -> Solver:
    choice = context.options.preconditioner
    settings = operator, context.options.accuracy, context.density.work
    if choice is None:
        return PlainSolver(*settings)
    if isinstance(choice, Nystrom):
        return NystromSolver(*settings, state.sketches.of_gps[index])
    plan, pattern = context.density.plans[index], state.tuning.guide.patterns[index]
    return VecchiaSolver(*settings, plan.factor(operator.covariance, pattern).on(operator.device))


def conditional_density(context: Context, state: ChainState) -> Conditional | Surrogate:
    """Refresh the fields, if there are any, and return θ's density. May raise `SolveError`."""
    density = context.density
    if state.tuning.guide.is_exact:
        return context.surrogate(state)
    solvers = [partial(_solver, context, state, index) for index in range(len(density.plans))]
    return given_fresh_fields(density, solvers, state.position, context.rng)


@dataclass(frozen=True)
class GivenFields:
    """The move that refreshes the fields, and then makes `transition` on θ's density given them."""

    transition: Callable[[Context, Tuning, Density, Evaluation], Transition]
    needs_gradient: bool = True

    def __call__(self, context: Context, state: ChainState) -> tuple[ChainState, MoveInfo]:
        conditional = conditional_density(context, state)
        density = conditional if self.needs_gradient else conditional.without_gradient
        is_exact = state.tuning.guide.is_exact
        for plan in context.density.plans if self.needs_gradient and not is_exact else ():
            plan.prepare_forces()
        start = state.cache.surrogate if is_exact else None
        if start is None or (self.needs_gradient and start.gradient is None):
            start = density(state.position)
        if not math.isfinite(start.logp):
            return stay(context, state, stuck=True)
        transition = self.transition(context, state.tuning, density, start)
        state = state.moved_to(transition.end.position)
        if is_exact:
            return state.remembering(surrogate=transition.end), MoveInfo(
                transition, transition.end.logp
            )
        # The density given φ lacks the determinant and carries φ's noise, so it says nothing
        # about how the chain explores the posterior's energies.
        state, here = surrogate_here(context, state)
        return state, MoveInfo(transition, here.logp)


def by_nuts(context: Context, tuning: Tuning, density: Density, start: Evaluation) -> Transition:
    depth = context.options.max_treedepth
    return nuts(density, start, tuning.scale, tuning.step_size, depth, context.rng)


def by_random_walk(
    context: Context, tuning: Tuning, density: Density, start: Evaluation
) -> Transition:
    transition = hmc(density, start, tuning.scale, tuning.step_size, 1, context.rng, drift)
    # A jump to a far worse point is an ordinary rejection.
    return transition._replace(diverging=False)


def _path(context: Context, step_size: float) -> tuple[float, int]:
    """Return the step size and the number of steps, varied so that no orbit closes."""
    options = context.options
    if not options.adapt:
        return step_size, options.n_steps or _PAPER_STEPS
    if options.n_steps:
        return step_size * context.rng.uniform(0.8, 1.2), options.n_steps
    length = context.rng.uniform(1.0, 2.2)
    return step_size, min(math.ceil(length / step_size), 2**options.max_treedepth)


def by_leapfrog(
    context: Context, tuning: Tuning, density: Density, start: Evaluation
) -> Transition:
    return hmc(density, start, tuning.scale, *_path(context, tuning.step_size), context.rng)


def by_implicit_midpoint(
    context: Context, tuning: Tuning, density: Density, start: Evaluation
) -> Transition:
    integrator = partial(implicit_midpoint, accuracy=context.options.accuracy)
    path = _path(context, tuning.step_size)
    return hmc(density, start, tuning.scale, *path, context.rng, integrator)
