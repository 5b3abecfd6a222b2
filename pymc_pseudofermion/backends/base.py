"""What a backend implements: a `Backend` makes a `Plan`, which makes a `System` for each θ."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from ..formula import Formula
from ..geometry.pattern import FactorSize, VecchiaPattern
from ..systems import CholeskySystem, Factor, IterativeSystem, KernelValues, Operator, System
from .cholesky import LapackFactor
from .simd.cholesky_factor import PanelFactor
from .simd.factor import VecchiaFactor, prepare_factor

#: What Python spends on any call, in the unit of all costs: one instruction on one vector lane.
CALL_COST = 4e6


class Unsuitable(ValueError):
    """A backend cannot serve these points or this kernel."""


def direct_cost(formula: Formula, n: int) -> float:
    """Return the cost of a product that computes half of all entries."""
    return n**2 / 2 * (formula.cost + 4)


class Use(Enum):
    """What a plan is for. All but a chain get float64, as they do not check for coarser sums."""

    CHAIN = auto()
    FEW_SOLVES = auto()
    #: Up to one solve for each point, at each θ, as in exact prediction.
    MANY_SOLVES = auto()


@dataclass(frozen=True, eq=False)
class Problem:
    """What a backend is chosen for.

    Attributes
    ----------
    points : ndarray of shape (N, d), or None
        The columns of X that the kernel reads, unless X is random.
    covariance : KernelValues or None
        The numbers at a first θ. Without them the plan is only asked what it will need, in a
        process that may fork later, and must not start a GPU.
    tolerance : float
        The relative residual of solves. The error of a product must stay well below it.
    """

    formula: Formula
    n_points: int
    points: np.ndarray | None
    covariance: KernelValues | None
    tolerance: float
    use: Use


class Plan(ABC):
    """A backend at work on one problem. It may keep whatever does not depend on θ.

    Each process makes its own from the same problem, and all must give the same numbers. Costs
    steer warm-up, which must not read a clock. By default the factor is built on the CPU.
    """

    #: Whether the whole matrix may be stored, so that Cholesky can take the place of CG.
    stores_matrix = False
    #: Whether a process that has used the plan cannot fork.
    uses_gpu = False
    #: Whether products run on a cluster, which the chains must then take turns on.
    uses_cluster = False
    n_replicates = 1

    def __init__(self, problem: Problem) -> None:
        self.problem, self.formula, self.n_points = problem, problem.formula, problem.n_points

    @property
    def single(self) -> "Plan":
        """The plan for one replicate."""
        return self

    @abstractmethod
    def operator(self, covariance: KernelValues) -> Operator:
        """Return the matrix with these numbers."""

    def system(self, covariance: KernelValues, pattern: VecchiaPattern | None) -> System:
        """Return the system with these numbers: iterative with a `pattern`, and else Cholesky's.

        One that is only asked for its surrogate may be of any subset of the points.
        """
        if pattern is None:
            return CholeskySystem(self, covariance)
        return IterativeSystem(self, covariance, pattern)

    def within(self, name: str, typical: Callable[[], Sequence[KernelValues]]) -> "Plan":
        """Return a plan that is as accurate at any θ, and may be faster within one region.

        `typical` gives the numbers at its centre, and then at some θ around that. They stay the
        same for as long as its `name` does.
        """
        return self

    @property
    def product_cost(self) -> float:
        """The cost of one product within a solve."""
        return direct_cost(self.formula, self.n_points)

    @property
    def memory(self) -> float:
        """The bytes of main memory that the plan and an operator hold, beyond a few vectors."""
        return 0.0

    def factor(self, covariance: KernelValues, pattern: VecchiaPattern | None) -> Factor:
        """Return the factor of such a system, or raise `SolveError`."""
        if pattern is not None:
            return VecchiaFactor(self.formula, covariance, pattern)
        if self.problem.use is Use.CHAIN:
            return PanelFactor(self.formula, covariance)
        # A few solves with a tiny matrix are not worth the compiler's seconds.
        is_tiny = self.problem.use is Use.FEW_SOLVES and self.stores_matrix
        return LapackFactor(self.formula, covariance, simd=not is_tiny)

    def factor_cost(self, size: FactorSize) -> float:
        """Return the cost of one factor. The constants are fitted to benchmarks/surrogate.py."""
        k, entries, pair = size.n_landmarks, (size.n_neighbors + 1) ** 2, self.formula.cost
        per_point = 3000 + entries * (pair / 2 + 15 + 0.8 * k) + k * (pair + 100 + 2 * k)
        return self.n_points * per_point + 4 * k**3 + 2 * CALL_COST

    @property
    def cholesky_cost(self) -> float:
        """The cost of the exact factor. The constants are fitted to benchmarks/surrogate.py."""
        n = self.n_points
        return 0.155 * n**3 + n**2 / 2 * (self.formula.cost + 59 + self.n_replicates) + CALL_COST

    def iteration_cost(self, size: FactorSize) -> float:
        """Return the cost of one iteration of CG on two vectors, with such a factor."""
        per_point = 45 * size.n_landmarks + 100 * size.n_neighbors + 2000
        return self.product_cost + self.n_replicates * self.n_points * per_point + CALL_COST

    def factor_memory(self, size: FactorSize) -> float:
        """Return the bytes of a factor with its gradient."""
        return 8 * self.n_points * (6 * size.n_landmarks + 10 * (size.n_neighbors + 1))

    def prepare(self) -> None:
        """Compile what sampling needs, so that worker processes do not each do it."""
        prepare_factor(self.formula)

    def prepare_forces(self) -> None:  # noqa: B027
        """Make ready the gradient of a quadratic form. Later calls must cost nothing."""

    def passes_trial(self) -> bool:
        """Say whether an offer works, which is only asked of the one that would be taken."""
        return True


class Backend(ABC):
    """A user's choice of how to multiply. Backends are immutable, hashable and picklable."""

    @abstractmethod
    def plan(self, problem: Problem) -> Plan:
        """Return the plan for `problem`, or raise `Unsuitable`."""

    @classmethod
    def offer(cls, problem: Problem) -> Plan | None:
        """Return a plan that ``"auto"`` may take if it is the cheapest, or None."""
        return None
