"""What does not change about a GP while its hyperparameters do."""

from dataclasses import dataclass

import numpy as np

from ..backends import Backend, Plan, Problem, ReplicatedPlan, Use, select
from ..formula import Formula
from ..systems import KernelValues


@dataclass(frozen=True, eq=False)
class ObservedGP:
    """A formula on N points. A backend of None stands for ``"auto"``; `Problem` has the rest."""

    formula: Formula
    backend: Backend | None
    n_points: int
    points: np.ndarray | None = None
    name: str = ""
    n_replicates: int = 1

    def plan(self, covariance: KernelValues | None, tolerance: float, use: Use = Use.CHAIN) -> Plan:
        """Choose the backend. Without a `covariance`, the plan only says what it will need."""
        problem = Problem(self.formula, self.n_points, self.points, covariance, tolerance, use)
        plan, count = select(self.backend, problem), self.n_replicates
        return ReplicatedPlan(plan, count) if count > 1 and use is Use.CHAIN else plan
