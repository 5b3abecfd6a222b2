"""The Numba backend."""

from dataclasses import dataclass
from numbers import Integral

from ...systems import KernelValues, Operator
from ..base import Backend, Plan, Problem
from ..rehearsal import rehearse
from .products import SimdOperator


class NumbaPlan(Plan):
    def __init__(self, problem: Problem, keep_bytes: int) -> None:
        super().__init__(problem)
        self._keep_bytes, self._triangle_bytes = keep_bytes, 4 * self.n_points**2

    def operator(self, covariance: KernelValues) -> Operator:
        return SimdOperator(self.formula, covariance, self._keep_bytes)

    @property
    def product_cost(self) -> float:
        full = super().product_cost
        # A kept entry is read in the time of about 12 instructions, but must be computed once.
        kept = full / 8 + 12 * self.n_points**2 / 2
        return kept if self._triangle_bytes <= self._keep_bytes else full

    @property
    def memory(self) -> float:
        return min(self._keep_bytes, self._triangle_bytes)

    def prepare(self) -> None:
        rehearse(self.operator, self.formula)
        super().prepare()


@dataclass(frozen=True)
class NumbaBackend(Backend):
    """Generated vector code on the CPU, in linear memory.

    Parameters
    ----------
    keep_bytes : int, default 512 MiB
        The most memory, for each process, in which entries of the matrix are kept from one
        product to the next. With 0, every product computes them anew.
    """

    keep_bytes: int = 2**29

    def __post_init__(self) -> None:
        if not (isinstance(self.keep_bytes, Integral) and self.keep_bytes >= 0):
            raise ValueError(f"keep_bytes must be 0 or a larger integer, not {self.keep_bytes!r}.")

    def plan(self, problem: Problem) -> Plan:
        return NumbaPlan(problem, self.keep_bytes)

    @classmethod
    def offer(cls, problem: Problem) -> Plan:
        return cls().plan(problem)
