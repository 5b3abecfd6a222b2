"""What can be done with ``A = K + diag(noise)``, through a factor G with ``B = G A Gᵀ ≈ I``."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from ..formula import Formula
from ..geometry.pattern import VecchiaPattern
from ..linalg.operators import Block, Device, Whitener
from ..linalg.solvers import Solving
from ..runtime.threads import with_serial_blas
from .operator import KernelValues, Operator


class Factor(Protocol):
    """G. A residual, or a row of a whitener's block, may hold R replicates one after the other."""

    #: log |det G|
    log_det: float

    def action(self, residual: np.ndarray) -> float:
        """Return ``½ |G r|² - R log |det G|``, for r of shape (R·N,)."""

    def action_gradient(self, residual: np.ndarray) -> tuple[KernelValues, np.ndarray]:
        """Return the gradients of `action` by the covariance's numbers and by r."""

    def precision_among(self, rows: np.ndarray) -> np.ndarray:
        """Return these rows and columns of GᵀG."""

    def on(self, device: Device) -> Whitener:
        """Return G as a map of blocks on `device`."""


class Parts(Protocol):
    """What a system needs of its plan."""

    formula: Formula

    def operator(self, covariance: KernelValues) -> Operator: ...

    def factor(self, covariance: KernelValues, pattern: VecchiaPattern | None) -> Factor: ...


class Pseudofermion(NamedTuple):
    """ψ, shape (R·N,), on its system's device; and ψᵀBψ at the θ for which it was drawn."""

    psi: Block
    energy: float


class RemainderTerms(NamedTuple):
    """``zᵀ(B⁻¹ - I) z`` for each ``z = G r``; ψᵀBψ for each given ψ; and the fresh ones."""

    of_residuals: Sequence[float]
    energies: Sequence[float]
    fresh: Sequence[Pseudofermion]


class System(ABC):
    """One GP's matrix at one θ. Its factor and its operator are built when they are first needed.

    Blocks have shape (C, N). They may come from any device, and results stay on `device`. Every
    method raises `SolveError` rather than return an inaccurate result.
    """

    #: Whether B is the identity, so that the surrogate is the true density.
    is_exact: bool
    pattern: VecchiaPattern | None = None

    def __init__(self, plan: Parts, covariance: KernelValues) -> None:
        self.plan, self.formula, self.covariance = plan, plan.formula, covariance

    def is_for(self, covariance: KernelValues, pattern: VecchiaPattern | None) -> bool:
        """Say whether its plan would make this same system from these arguments."""
        is_same = (pattern and pattern.digest) == (self.pattern and self.pattern.digest)
        return is_same and all(map(np.array_equal, self.covariance, covariance))

    @cached_property
    def factor(self) -> Factor:
        return self.plan.factor(self.covariance, self.pattern)

    @cached_property
    def operator(self) -> Operator:
        return self.plan.operator(self.covariance)

    @cached_property
    def whitener(self) -> Whitener:
        """G, for blocks in main memory."""
        return self.factor.on(Device())

    def surrogate(self, residual: np.ndarray) -> float:
        """Return minus the log density of r, shape (R·N,), under the precision GᵀG."""
        return self.factor.action(residual) + 0.5 * len(residual) * math.log(2 * math.pi)

    @with_serial_blas
    def cross(self, features: np.ndarray, block: Block) -> np.ndarray:
        """Multiply by the covariances with new points, shape (F, M), into main memory: (C, M)."""
        device = self.operator.device
        return device.get(self.operator.cross_product(features, device.put(block)))

    @property
    @abstractmethod
    def device(self) -> Device: ...

    def remainder(
        self,
        solving: Solving,
        *,
        residuals: Sequence[np.ndarray] = (),
        given: Sequence[Pseudofermion] = (),
        n_fresh: int = 0,
        rng: np.random.Generator | None = None,
    ) -> RemainderTerms:
        """Return the terms that the surrogate leaves out, which are zero if it is exact."""
        nothing = Pseudofermion(np.empty(0), 0.0)
        return RemainderTerms([0.0] * len(residuals), [0.0] * len(given), [nothing] * n_fresh)

    def log_det_error(self, rng: np.random.Generator, solving: Solving) -> float:
        """Estimate log det B. It serves warm-up, and never a draw."""
        return 0.0

    @abstractmethod
    def solve(self, block: Block, solving: Solving) -> Block:
        """Apply A⁻¹ to each row."""

    @abstractmethod
    def forms(self, block: np.ndarray, solving: Solving) -> np.ndarray:
        """Return ``bᵀA⁻¹b`` for each row b."""

    @abstractmethod
    def root(self, normals: np.ndarray, solving: Solving) -> Block:
        """Map rows of standard normal numbers to rows with the covariance A."""

    @abstractmethod
    def with_noise(self, noise: np.ndarray, usual: np.ndarray) -> "System":
        """Return the system with another diagonal. Errors need only be small beside `usual`."""
