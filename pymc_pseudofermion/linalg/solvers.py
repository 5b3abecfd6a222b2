"""A with a preconditioner: solves, and draws with covariance A⁻¹, each accurate or refused."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..backends import Block, Operator
from ..errors import SolveError, not_converged, not_positive_definite
from .cg import RowMap, Work, conjugate_gradients, stopping_level
from .multishift import ShiftedSolution, Task, multishift_cg, run_together
from .nystrom import NystromSketch
from .poles import Poles, inverse_sqrt_poles
from .vecchia import VecchiaFactor

#: Energies are of order N, so their error is bounded absolutely as well as relatively.
ENERGY_TOLERANCE = 1e-4
# A user's `n_poles` may miss `tol`, but not by so much that the draw is plainly wrong.
_WORST_POLE_ERROR = 1e-3
_POWER_ITERATIONS = 5


@dataclass(frozen=True)
class Accuracy:
    """How far to iterate."""

    tol: float = 1e-6
    n_poles: int | None = None
    max_iterations: int = 5000


class Solver(ABC):
    """What is common to all preconditioners.

    Vectors have shape (N,) and are on the operator's device. Methods raise `SolveError` rather
    than return an unconverged result.
    """

    def __init__(self, operator: Operator, accuracy: Accuracy, work: Work) -> None:
        self.operator, self.accuracy, self.work = operator, accuracy, work
        self.device = operator.device
        self.size = len(operator.covariance.noise)

    def product(self, block: Block) -> Block:
        self.work.products += 1
        return self.operator.product(block)

    @abstractmethod
    def _preconditioner(self) -> RowMap:
        """Return P⁻¹, on the scale of A⁻¹ or above it."""

    def approximate_inverse(self) -> Callable[[Block], Block]:
        """Return a map R of vectors for which ``x + R (rhs - A x)`` approaches A⁻¹ rhs."""
        precondition = self._preconditioner()
        return lambda vector: precondition(vector[None], np.arange(1))[0]

    def solve(self, rhs: Block) -> Block:
        """Return A⁻¹ rhs."""
        [solution] = self._block_solve(
            lambda block, rows: self.product(block),
            self._preconditioner(),
            rhs[None],
            cap=ENERGY_TOLERANCE,
        )
        self._check_rounding(solution, rhs)
        return solution

    @abstractmethod
    def draw_field(self, white: Block) -> Block:
        """Map standard normal noise to a vector with covariance A⁻¹."""

    def _checked_root(self, field: Block, white: Block, poles: Poles) -> Block:
        """Test ``φᵀAφ = |white|²``. The spectral bounds fail if the kernel is indefinite."""
        ratio = float(field @ self.product(field[None])[0]) / float(white @ white)
        if not abs(ratio - 1) <= max(1e-4, 100 * self.accuracy.tol, 4 * poles.error):
            raise not_positive_definite()
        return field

    def _block_solve(self, product: RowMap, precondition: RowMap, rhs: Block, cap: float) -> Block:
        return conjugate_gradients(
            product,
            precondition,
            rhs,
            tol=self.accuracy.tol,
            max_iterations=self.accuracy.max_iterations,
            work=self.work,
            device=self.device,
            cap=cap,
        )

    def _shifted(
        self, rhs: Block, shifts: np.ndarray, weights: np.ndarray, cap: float = np.inf
    ) -> Task[ShiftedSolution]:
        return multishift_cg(
            rhs,
            shifts,
            weights,
            level=float(stopping_level(float(rhs @ rhs), self.accuracy.tol, cap)),
            max_iterations=self.accuracy.max_iterations,
            work=self.work,
            device=self.device,
        )

    def _poles(self, lower: float, upper: float) -> Poles:
        tol = min(self.accuracy.tol, ENERGY_TOLERANCE / self.size)
        poles = inverse_sqrt_poles(lower, upper, tol, self.accuracy.n_poles)
        if not poles.error <= max(tol, _WORST_POLE_ERROR):
            cure = "Leave `n_poles` unset." if self.accuracy.n_poles else "Give sigma a floor."
            raise SolveError(
                f"{len(poles.shifts)} poles leave a relative error of {poles.error:.1g} in the "
                f"inverse square root, at a condition number of {upper / lower:.1g}. {cure}"
            )
        return poles

    def _check_rounding(self, solution: Block, rhs: Block) -> None:
        """Recompute the residual if CG's recurrence for it can have drifted by rounding."""
        lower, upper = self.operator.spectral_bounds
        drift = (np.finfo(float).eps * upper) ** 2 * float(solution @ solution) / lower
        if drift <= ENERGY_TOLERANCE:
            return
        residual = rhs[None] - self.product(solution[None])
        error = float((residual * self._preconditioner()(residual, np.arange(1))).sum())
        if not error <= 100 * ENERGY_TOLERANCE:
            raise not_converged(f"rounding leaves an error of up to {error:.1g} in the energy")


class PlainSolver(Solver):
    """Solves with no preconditioner."""

    def _preconditioner(self) -> RowMap:
        # With this scale, rᵀP⁻¹r bounds the energy's error rᵀA⁻¹r.
        smallest = float(self.operator.covariance.noise.min())
        return lambda block, rows: block / smallest

    def approximate_inverse(self) -> Callable[[Block], Block]:
        """Return the paper's rescaling by A's top eigenvalue, from the power method."""
        block, top = self.device.put(np.linspace(1, 2, self.size)[None]), 1.0
        for _ in range(_POWER_ITERATIONS):
            block = self.product(block / top)
            top = float((block * block).sum()) ** 0.5
        return lambda vector: vector / top

    def draw_field(self, white: Block) -> Block:
        poles = self._poles(*self.operator.spectral_bounds)
        task = self._shifted(white, poles.shifts, poles.weights)
        [result] = run_together(self.product, [task], self.device)
        return self._checked_root(result.vector, white, poles)


class NystromSolver(Solver):
    """Reuses one sketch, which may stem from other hyperparameters, for A and for every shift."""

    def __init__(
        self, operator: Operator, accuracy: Accuracy, work: Work, sketch: NystromSketch
    ) -> None:
        super().__init__(operator, accuracy, work)
        self._sketch = sketch

    def _preconditioner(self) -> RowMap:
        return self._sketch.inverse(self.operator.covariance.noise, np.zeros(1), self.device)

    def draw_field(self, white: Block) -> Block:
        poles = self._poles(*self.operator.spectral_bounds)
        shifts = self.device.put(poles.shifts[:, None])
        solutions = self._block_solve(
            lambda block, rows: self.product(block) + shifts[rows.tolist()] * block,
            self._sketch.inverse(self.operator.covariance.noise, poles.shifts, self.device),
            self.device.stack([white] * len(shifts)),
            cap=np.inf,
        )
        return self._checked_root(self.device.put(poles.weights) @ solutions, white, poles)


class VecchiaSolver(Solver):
    """Works on ``B = G A Gᵀ``, which is close to the identity. Its tasks are for `run`."""

    def __init__(
        self, operator: Operator, accuracy: Accuracy, work: Work, factor: VecchiaFactor
    ) -> None:
        super().__init__(operator, accuracy, work)
        self._g = factor.on(self.device)

    def _preconditioner(self) -> RowMap:
        return lambda block, rows: self._g.transposed(self._g.forward(block))

    def draw_field(self, white: Block) -> Block:
        [(root, _)] = self.run([self.inverse_root(white)])
        return self._g.transposed(root[None])[0]

    def whitened_product(self, block: Block) -> Block:
        return self._g.forward(self.product(self._g.transposed(block)))

    def run(self, tasks: list[Task]) -> list:
        return run_together(self.whitened_product, tasks, self.device)

    def inverse_root(self, white: Block) -> Task[tuple[Block, float]]:
        """Return ``ψ = B^(-1/2) white`` and ``ψᵀBψ``.

        B's spectrum has no cheap bounds. But the result depends on the expansion only at the
        Ritz values, so bounds are assumed, then checked, and widened for a new try if they fail.
        """
        lower, upper = 1e-4, 1e4
        while True:
            poles = self._poles(lower, upper)
            result = yield from self._shifted(white, poles.shifts, poles.weights)
            least, most = result.ritz_range()
            if lower <= least and most <= upper:
                break
            if not least > 1e-15 * most:
                raise not_converged("the preconditioned matrix is singular to rounding")
            lower, upper = min(lower, least / 100), max(upper, most * 100)
        if poles.error * self.size <= ENERGY_TOLERANCE:
            return result.vector, float(white @ white)
        return result.vector, (yield from self.quadratic(result.vector))

    def quadratic(self, vector: Block) -> Task[float]:
        """Return ``vectorᵀ B vector``."""
        return float(vector @ (yield vector))

    def data_remainder(self, residual: Block) -> Task[float]:
        """Return ``zᵀ(B⁻¹ - I) z`` for ``z = G residual``."""
        z = self._g.forward(residual[None])[0]
        result = yield from self._shifted(z, np.zeros(1), np.ones(1), cap=ENERGY_TOLERANCE)
        self._check_rounding(self._g.transposed(result.vector[None])[0], residual)
        return float(z @ (result.vector - z))
