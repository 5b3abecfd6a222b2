"""The system that only multiplies by its matrix: CG, preconditioned by a factor in O(N)."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..geometry.pattern import VecchiaPattern
from ..linalg.multishift import Task
from ..linalg.operators import Block, Device, SymmetricOperator, Whitener
from ..linalg.solvers import Solving, VecchiaSolver
from ..linalg.work import Work
from ..runtime.threads import with_serial_blas
from .base import Parts, Pseudofermion, RemainderTerms, System
from .operator import KernelValues

# With so many, the estimate's noise is a third of what ψ adds to a jump between modes.
_DETERMINANT_PROBES = 8
_ROOTS_AT_ONCE = 16


class _WithOtherNoise(SymmetricOperator):
    """An operator's kernel, as accurate as that operator has it, with another diagonal."""

    def __init__(self, operator: SymmetricOperator, noise: np.ndarray) -> None:
        self._operator, self.noise, self.device = operator, noise, operator.device
        self._change = self.device.put(noise - operator.noise)

    def product(self, block: Block) -> Block:
        return self._operator.product(block) + self._change * block

    @property
    def spectral_bounds(self) -> tuple[float, float]:
        return float(self.noise.min()), self._operator.spectral_bounds[1] + float(self.noise.max())

    def count_in(self, work: Work) -> None:
        self._operator.count_in(work)


class IterativeSystem(System):
    """`usual_noise`, if given, sets the accuracy of products in place of the system's own noise."""

    is_exact = False
    pattern: VecchiaPattern

    def __init__(
        self,
        plan: Parts,
        covariance: KernelValues,
        pattern: VecchiaPattern,
        usual_noise: np.ndarray | None = None,
    ) -> None:
        super().__init__(plan, covariance)
        self.pattern, self._usual_noise = pattern, usual_noise

    @cached_property
    def _matrix(self) -> SymmetricOperator:
        if self._usual_noise is None:
            return self.operator
        usual = self.plan.operator(self.covariance._replace(noise=self._usual_noise))
        return _WithOtherNoise(usual.precise, self.covariance.noise)

    @property
    def device(self) -> Device:
        return self._matrix.device

    @cached_property
    def _preconditioner(self) -> Whitener:
        return self.factor.on(self.device)

    def solver(self, solving: Solving) -> VecchiaSolver:
        whitener = self._preconditioner
        return VecchiaSolver(self._matrix, solving.accuracy, solving.work, whitener)

    def remainder(
        self,
        solving: Solving,
        *,
        residuals: Sequence[np.ndarray] = (),
        given: Sequence[Pseudofermion] = (),
        n_fresh: int = 0,
        rng: np.random.Generator | None = None,
    ) -> RemainderTerms:
        solver, put = self.solver(solving), self.device.put
        normals = rng.standard_normal((n_fresh, solver.size)) if rng else ()
        # They all share each pass over the matrix.
        tasks: list[Task] = [solver.data_remainder(put(residual)) for residual in residuals]
        tasks += [solver.quadratic(put(known.psi)) for known in given]
        results = solver.run(tasks + [solver.inverse_root(put(row)) for row in normals])
        fresh = [Pseudofermion(psi, energy) for psi, energy in results[len(tasks) :]]
        return RemainderTerms(
            results[: len(residuals)], results[len(residuals) : len(tasks)], fresh
        )

    def log_det_error(self, rng: np.random.Generator, solving: Solving) -> float:
        solver = self.solver(solving)
        signs = self.device.put(rng.choice([-1.0, 1.0], (_DETERMINANT_PROBES, solver.size)))
        return float(np.mean(solver.run([solver.log_determinant(row) for row in signs])))

    @with_serial_blas
    def solve(self, block: Block, solving: Solving) -> Block:
        solver = self.solver(solving)
        return self.device.stack([solver.solve(row) for row in self.device.put(block)])

    @with_serial_blas
    def forms(self, block: np.ndarray, solving: Solving) -> np.ndarray:
        # Far from the data the entries are so small that their squares would underflow.
        largest = np.abs(block).max(axis=1) + np.finfo(float).tiny
        solver, b = self.solver(solving), self.device.put(block / largest[:, None])
        x = solver.solve_block(b)
        # In this form the error is of second order in the solve's.
        return self.device.get((x * (2 * b - solver.product(x))).sum(-1)) * largest**2

    @with_serial_blas
    def root(self, normals: np.ndarray, solving: Solving) -> Block:
        solver, rows = self.solver(solving), list[Block]()
        for some in np.split(normals, range(_ROOTS_AT_ONCE, len(normals), _ROOTS_AT_ONCE)):
            # A vector with the covariance A⁻¹, times A, has the covariance A.
            rows.extend(solver.product(solver.draw_pseudofermions(self.device.put(some))))
        return self.device.stack(rows)

    def with_noise(self, noise: np.ndarray, usual: np.ndarray) -> System:
        return IterativeSystem(
            self.plan, self.covariance._replace(noise=noise), self.pattern, usual
        )
