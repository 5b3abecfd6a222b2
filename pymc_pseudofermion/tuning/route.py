"""Which way to the determinant a chain takes: Cholesky, or the pseudofermion."""

from collections.abc import Sequence

from ..backends import Plan, prepare_cholesky
from ..runtime.memory import require_memory
from ..sampler.emulator.density import prepare_emulator
from ..sampler.modes import prepare_modes
from ..sampler.options import FIRST_SIZE, Options, Vecchia
from ..sampler.proposals import PROPOSALS
from . import costs

#: The most bytes that ``"auto"`` gives one Cholesky factor and its inverse: 8,192 points.
CHOLESKY_BUDGET = 2**29


def cholesky_bytes(plans: Sequence[Plan]) -> int:
    return sum(8 * plan.n_points**2 for plan in plans)


def require_cholesky_memory(plans: Sequence[Plan]) -> None:
    require_memory(cholesky_bytes(plans), "Cholesky's factor", "Pass determinant='pseudofermion'.")


def may_use_cholesky(options: Options, plans: Sequence[Plan]) -> bool:
    """Say whether the choice is ours. Whoever sets a preconditioner means it to be used."""
    return (
        options.determinant == "auto"
        and options.preconditioner == Vecchia()
        and PROPOSALS[options.first_proposal].may_use_cholesky
        and cholesky_bytes(plans) <= CHOLESKY_BUDGET
    )


def begins_with_cholesky(options: Options, plans: Sequence[Plan]) -> bool:
    """Say whether Cholesky is asked for, or beats even a small factor that solves well."""
    if not may_use_cholesky(options, plans):
        return options.determinant == "exact"
    small = sum(plan.factor_cost(FIRST_SIZE) for plan in plans)
    rival = small + costs.solve_cost(plans, [FIRST_SIZE] * len(plans))
    return sum(plan.cholesky_cost for plan in plans) < rival


def prepare(options: Options, plans: Sequence[Plan]) -> None:
    """Compile what the chains will need, so that worker processes do not each do it."""
    for plan in plans:
        prepare_cholesky(plan.formula)
        if not begins_with_cholesky(options, plans):
            plan.prepare()
            if PROPOSALS[options.first_proposal].uses_forces:
                plan.prepare_forces()
    if options.adapt and options.first_proposal == "guided":
        prepare_emulator()
        prepare_modes()
