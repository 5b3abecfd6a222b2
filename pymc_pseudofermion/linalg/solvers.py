"""A with a preconditioner: solves, and draws with covariance A⁻¹, each accurate or refused."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np

from ..errors import SolveError, not_converged, too_coarse
from ..runtime.checks import check_between, check_count
from .cg import RowMap, conjugate_gradients, stopping_level
from .multishift import ShiftedSolution, Task, multishift_cg, run_together
from .operators import Block, SymmetricOperator, Whitener
from .poles import Poles, inverse_sqrt_poles
from .work import Work

T = TypeVar("T")

#: Energies are of order N, so their error is bounded absolutely as well as relatively.
ENERGY_TOLERANCE = 1e-4
# A user's `n_poles` may miss `tol`, but not by so much that the draw is plainly wrong.
_WORST_POLE_ERROR = 1e-3
_ROUGH_TOLERANCE = 1e-3


@dataclass(frozen=True)
class Accuracy:
    """How far to iterate."""

    tol: float = 1e-6
    n_poles: int | None = None
    max_iterations: int = 5000

    @property
    def rough(self) -> "Accuracy":
        """The accuracy of solves that only inform warm-up's choices."""
        return replace(self, tol=_ROUGH_TOLERANCE)


@dataclass(frozen=True)
class Solving:
    """How far solves iterate, and where they are counted."""

    accuracy: Accuracy
    work: Work = field(default_factory=Work)

    @property
    def rough(self) -> "Solving":
        return replace(self, accuracy=self.accuracy.rough)


def check_accuracy(tol: float, n_poles: int | None, max_cg_iterations: int) -> Accuracy:
    """Return the accuracy that a user's arguments ask for."""
    check_between("tol", tol, 0, 0.01)
    check_count("n_poles", n_poles, 1, optional=True)
    check_count("max_cg_iterations", max_cg_iterations, 1)
    return Accuracy(tol, n_poles, max_cg_iterations)


class Solver(ABC):
    """What is common to all preconditioners.

    Vectors have shape (N,) and are on the operator's device. Methods raise `SolveError` rather
    than return an unconverged result.
    """

    def __init__(self, operator: SymmetricOperator, accuracy: Accuracy, work: Work) -> None:
        self.operator, self.accuracy, self.work = operator, accuracy, work
        self.device = operator.device
        self.size = len(operator.noise)
        self._is_coarse = operator.precise is not operator
        operator.count_in(work)

    def product(self, block: Block) -> Block:
        self.work.products += 1
        return self.operator.product(block)

    def precise_product(self, block: Block) -> Block:
        """Multiply in float64, whatever precision `product` has."""
        self.work.products += 1
        return self.operator.precise.product(block)

    @abstractmethod
    def _preconditioner(self) -> RowMap:
        """Return P⁻¹, on the scale of A⁻¹ or above it."""

    def approximate_inverse(self) -> Callable[[Block], Block]:
        """Return a map R of vectors for which ``x + R (rhs - A x)`` approaches A⁻¹ rhs."""
        precondition = self._preconditioner()
        return lambda vector: precondition(vector[None], np.arange(1))[0]

    def solve(self, rhs: Block) -> Block:
        """Return A⁻¹ rhs."""
        [solution] = self.solve_block(rhs[None], cap=ENERGY_TOLERANCE)
        self._check_rounding(solution, rhs)
        return solution

    def solve_block(self, rhs: Block, cap: float = np.inf) -> Block:
        """Solve for each row of `rhs`, shape (C, N), to the relative tolerance."""
        return self._block_solve(
            lambda block, rows: self.product(block), self._preconditioner(), rhs, cap
        )

    @abstractmethod
    def draw_pseudofermion(self, normals: Block) -> Block:
        """Map standard normal noise to a vector with covariance A⁻¹."""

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

    def _squared_norm(self, residual: Block) -> float:
        """Return ``rᵀP⁻¹r``, which is about the error that a residual leaves in the energy."""
        return float(residual @ self._preconditioner()(residual[None], np.arange(1))[0])

    def _check_rounding(self, solution: Block, rhs: Block) -> float:
        """Recompute the residual if CG's recurrence for it can have drifted by rounding.

        Returns what ``rhsᵀ solution`` lacks to first order.
        """
        lower, upper = self.operator.spectral_bounds
        drift = (np.finfo(float).eps * upper) ** 2 * float(solution @ solution) / lower
        if drift <= ENERGY_TOLERANCE and not self._is_coarse:
            return 0.0
        residual = rhs - self.precise_product(solution[None])[0]
        error = self._squared_norm(residual)
        if self._is_coarse and not error <= 10 * ENERGY_TOLERANCE:
            raise too_coarse(error)
        if not error <= 100 * ENERGY_TOLERANCE:
            raise not_converged(f"rounding leaves an error of up to {error:.1g} in the energy")
        return float(solution @ residual)

    def _check_coarse_root(self, phi: Block, image: Block) -> float:
        """Return ``φᵀAφ`` for a φ drawn with coarse products, of which `image` is one.

        The squared norm of that product's error estimates four times the Kullback-Leibler
        divergence of φ's distribution from the right one.
        """
        precise = self.precise_product(phi[None])[0]
        if not (error := self._squared_norm(image - precise)) <= ENERGY_TOLERANCE:
            raise too_coarse(error)
        return float(phi @ precise)


class VecchiaSolver(Solver):
    """Works on ``B = G A Gᵀ``, which is close to the identity. Its tasks are for `run`."""

    def __init__(
        self, operator: SymmetricOperator, accuracy: Accuracy, work: Work, whitener: Whitener
    ) -> None:
        super().__init__(operator, accuracy, work)
        self.whitener = whitener

    def _preconditioner(self) -> RowMap:
        return lambda block, rows: self.whitener.transposed(self.whitener.forward(block))

    def draw_pseudofermion(self, normals: Block) -> Block:
        return self.draw_pseudofermions(normals[None])[0]

    def draw_pseudofermions(self, normals: Block) -> Block:
        """Do what `draw_pseudofermion` does for each row of a block, with shared products."""
        roots = self.run([self.inverse_root(row) for row in normals])
        return self.whitener.transposed(self.device.stack([root for root, _ in roots]))

    def whitened_product(self, block: Block) -> Block:
        return self.whitener.forward(self.product(self.whitener.transposed(block)))

    def run(self, tasks: list[Task[T]]) -> list[T]:
        return run_together(self.whitened_product, tasks, self.device)

    def inverse_root(self, normals: Block) -> Task[tuple[Block, float]]:
        """Return ``ψ = B^(-1/2) normals`` and ``ψᵀBψ``.

        B's spectrum has no cheap bounds. But the result depends on the expansion only at the
        Ritz values, so bounds are assumed, then checked, and widened for a new try if they fail.
        """
        lower, upper = 1e-4, 1e4
        while True:
            poles = self._poles(lower, upper)
            result = yield from self._shifted(normals, poles.shifts, poles.weights)
            least, most = result.ritz_range()
            if lower <= least and most <= upper:
                break
            if not least > 1e-15 * most:
                raise not_converged("the preconditioned matrix is singular to rounding")
            lower, upper = min(lower, least / 100), max(upper, most * 100)
        if self._is_coarse:
            phi = self.whitener.transposed(result.vector[None])
            return result.vector, self._check_coarse_root(phi[0], self.product(phi)[0])
        if poles.error * self.size <= ENERGY_TOLERANCE:
            return result.vector, float(normals @ normals)
        return result.vector, (yield from self.quadratic(result.vector))

    def log_determinant(self, signs: Block) -> Task[float]:
        """Estimate log det B from a vector of random signs. It serves warm-up, never a draw."""
        result = yield from self._shifted(signs, np.zeros(1), np.ones(1))
        return self.size * result.mean_log()

    def quadratic(self, vector: Block) -> Task[float]:
        """Return ``vectorᵀ B vector``."""
        if self._is_coarse:
            phi = self.whitener.transposed(vector[None])
            return float(phi[0] @ self.precise_product(phi)[0])
        return float(vector @ (yield vector))

    def data_remainder(self, residual: Block) -> Task[float]:
        """Return ``zᵀ(B⁻¹ - I) z`` for ``z = G residual``."""
        z = self.whitener.forward(residual[None])[0]
        result = yield from self._shifted(z, np.zeros(1), np.ones(1), cap=ENERGY_TOLERANCE)
        missed = self._check_rounding(self.whitener.transposed(result.vector[None])[0], residual)
        return float(z @ (result.vector - z)) + missed
