"""The paper's iteration: an exact refresh of the pseudofermion φ, then a transition given it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from ...gp.density import Density, Evaluation
from ...gp.surrogate import Surrogate
from ...linalg.nystrom import NystromSketch
from ...linalg.solvers import Solver
from ...systems import IterativeSystem, System
from ..context import Context
from ..moves import MoveInfo, Proposal, snapshot_here, stay, surrogate_here
from ..options import Nystrom
from ..state import ChainState, Sketches, Tuning
from ..transitions.hamiltonian import Integrator, Transition, drift, hmc, leapfrog
from ..transitions.nuts import nuts
from .action import Conditional
from .implicit import implicit_midpoint
from .solvers import NystromSolver, PlainSolver

_PAPER_STEPS = 3


def _with_sketches(context: Context, state: ChainState) -> ChainState:
    """Draw the Nyström preconditioners anew, if they are in use and due."""
    choice, (sketches, uses) = context.options.preconditioner, state.sketches
    if not isinstance(choice, Nystrom):
        return state
    if uses % choice.refresh_every == 0:
        work = context.density.work
        sketches = tuple(
            NystromSketch.draw(x.operator, choice.rank, context.rng, work) for x in state.systems
        )
    return replace(state, sketches=Sketches(sketches, uses + 1))


def _solver(context: Context, state: ChainState, index: int, system: System) -> Solver:
    choice, accuracy = context.options.preconditioner, context.options.accuracy
    if choice is None:
        return PlainSolver(system.operator, accuracy, context.density.work)
    if isinstance(choice, Nystrom):
        sketch = state.sketches.of_gps[index]
        return NystromSolver(system.operator, accuracy, context.density.work, sketch)
    assert isinstance(system, IterativeSystem)
    return system.solver(context.solving)


def conditional_density(
    context: Context, state: ChainState
) -> tuple[ChainState, Conditional | Surrogate]:
    """Refresh each φ, unless Cholesky needs none, and return θ's density. May raise."""
    state, _ = snapshot_here(context, state)
    if state.tuning.guide.uses_cholesky:
        return state, context.surrogate(state)
    state = _with_sketches(context, state)
    solvers = [partial(_solver, context, state, index) for index in range(len(state.systems))]
    return state, Conditional(context.surrogate(state), solvers, state.position, context.rng)


@dataclass(frozen=True)
class GivenPseudofermion:
    """The move that refreshes each φ, and then makes `transition` on θ's density given them."""

    transition: Callable[[Context, Tuning, Density, Evaluation], Transition]
    needs_gradient: bool = True

    def __call__(self, context: Context, state: ChainState) -> tuple[ChainState, MoveInfo]:
        state, conditional = conditional_density(context, state)
        density = conditional if self.needs_gradient else conditional.without_gradient
        has_phi = isinstance(conditional, Conditional)
        for plan in context.density.plans if self.needs_gradient and has_phi else ():
            plan.prepare_forces()
        start = None if has_phi else state.cache.surrogate
        if start is None or (self.needs_gradient and start.gradient is None):
            start = density(state.position)
        if not math.isfinite(start.logp):
            return stay(context, state, stuck=True)
        transition = self.transition(context, state.tuning, density, start)
        state, _ = snapshot_here(context, state.moved_to(transition.end.position))
        # The density given φ lacks the determinant and carries φ's noise, so it says nothing
        # about how the chain explores the posterior's energies.
        state = state if has_phi else state.remembering(surrogate=transition.end)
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
    context: Context,
    tuning: Tuning,
    density: Density,
    start: Evaluation,
    integrator: Integrator = leapfrog,
) -> Transition:
    step_size, n_steps = _path(context, tuning.step_size)
    return hmc(density, start, tuning.scale, step_size, n_steps, context.rng, integrator)


def by_implicit_midpoint(
    context: Context, tuning: Tuning, density: Density, start: Evaluation
) -> Transition:
    integrator = partial(implicit_midpoint, accuracy=context.options.accuracy)
    return by_leapfrog(context, tuning, density, start, integrator)


RANDOM_WALK = Proposal(
    (GivenPseudofermion(by_random_walk, needs_gradient=False),), uses_forces=False
)
LEAPFROG = Proposal((GivenPseudofermion(by_leapfrog),), takes_n_steps=True)
# Implicit steps are accepted right up to where they fail, so adaptation needs a limit.
IMPLICIT = Proposal(
    (GivenPseudofermion(by_implicit_midpoint),),
    takes_n_steps=True,
    largest_step=0.5,
    rejects_by_failing=True,
)
NUTS = Proposal((GivenPseudofermion(by_nuts),), may_use_cholesky=True)
