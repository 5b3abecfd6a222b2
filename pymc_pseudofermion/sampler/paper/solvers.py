"""The paper's solvers, which do without the factor: plain CG, and Nyström's preconditioner."""

from collections.abc import Callable

import numpy as np

from ...errors import not_positive_definite
from ...linalg.cg import RowMap
from ...linalg.multishift import run_together
from ...linalg.nystrom import NystromSketch
from ...linalg.operators import Block, SymmetricOperator
from ...linalg.poles import Poles
from ...linalg.solvers import Accuracy, Solver
from ...linalg.work import Work

_POWER_ITERATIONS = 5


class _OnWholeMatrix(Solver):
    def _checked_root(self, phi: Block, normals: Block, poles: Poles) -> Block:
        """Test ``φᵀAφ = |normals|²``. The spectral bounds fail if the kernel is indefinite."""
        image = self.product(phi[None])[0]
        if self._is_coarse:
            self._check_coarse_root(phi, image)
        ratio = float(phi @ image) / float(normals @ normals)
        if not abs(ratio - 1) <= max(1e-4, 100 * self.accuracy.tol, 4 * poles.error):
            raise not_positive_definite()
        return phi


class PlainSolver(_OnWholeMatrix):
    """Solves with no preconditioner."""

    def _preconditioner(self) -> RowMap:
        # With this scale, rᵀP⁻¹r bounds the energy's error rᵀA⁻¹r.
        smallest = float(self.operator.noise.min())
        return lambda block, rows: block / smallest

    def approximate_inverse(self) -> Callable[[Block], Block]:
        """Return the paper's rescaling by A's top eigenvalue, from the power method."""
        block, top = self.device.put(np.linspace(1, 2, self.size)[None]), 1.0
        for _ in range(_POWER_ITERATIONS):
            block = self.product(block / top)
            top = float((block * block).sum()) ** 0.5
        return lambda vector: vector / top

    def draw_pseudofermion(self, normals: Block) -> Block:
        poles = self._poles(*self.operator.spectral_bounds)
        task = self._shifted(normals, poles.shifts, poles.weights)
        [result] = run_together(self.product, [task], self.device)
        return self._checked_root(result.vector, normals, poles)


class NystromSolver(_OnWholeMatrix):
    """Reuses one sketch, which may stem from other hyperparameters, for A and for every shift."""

    def __init__(
        self, operator: SymmetricOperator, accuracy: Accuracy, work: Work, sketch: NystromSketch
    ) -> None:
        super().__init__(operator, accuracy, work)
        self._sketch = sketch

    def _preconditioner(self) -> RowMap:
        return self._sketch.inverse(self.operator.noise, np.zeros(1), self.device)

    def draw_pseudofermion(self, normals: Block) -> Block:
        poles = self._poles(*self.operator.spectral_bounds)
        shifts = self.device.put(poles.shifts[:, None])
        solutions = self._block_solve(
            lambda block, rows: self.product(block) + shifts[rows.tolist()] * block,
            self._sketch.inverse(self.operator.noise, poles.shifts, self.device),
            self.device.stack([normals] * len(shifts)),
            cap=np.inf,
        )
        return self._checked_root(self.device.put(poles.weights) @ solutions, normals, poles)
