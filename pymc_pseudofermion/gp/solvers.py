"""Solvers from a plan's operator and its factor."""

from ..backends import KernelValues, Plan
from ..formula import Formula
from ..geometry.pattern import FactorSize, VecchiaPattern
from ..linalg.solvers import Accuracy, VecchiaSolver
from ..linalg.work import Work
from .factor_sizes import Ladders
from .landmarks import KernelOrdering

# Landmarks and neighbours that serve smooth and rough fields alike.
_ALL_PURPOSE_SIZE = FactorSize(128, 31)


def all_purpose_size(n_points: int) -> FactorSize:
    """Return a factor's size for use where no warm-up has picked one."""
    return Ladders.for_points(n_points).nearest(_ALL_PURPOSE_SIZE)


def all_purpose_pattern(formula: Formula, covariance: KernelValues) -> VecchiaPattern:
    return KernelOrdering(formula, covariance).pattern(*all_purpose_size(len(covariance.noise)))


def vecchia_solver(
    plan: Plan, pattern: VecchiaPattern, accuracy: Accuracy, work: Work, covariance: KernelValues
) -> VecchiaSolver:
    """Return the solver at these numbers. May raise `SolveError`."""
    factor, operator = plan.factor(covariance, pattern), plan.operator(covariance)
    return VecchiaSolver(operator, accuracy, work, factor.on(operator.device))
