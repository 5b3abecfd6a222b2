"""Conditioning on a GP's data at one draw after another."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..backends import LapackFactor, Plan, Use
from ..errors import not_positive_definite
from ..geometry.pattern import VecchiaPattern
from ..gp.landmarks import KernelOrdering
from ..gp.observed import ObservedGP
from ..linalg.solvers import Accuracy, Solving
from ..systems import KernelValues, System
from .effort import fits_in_memory
from .forms import Estimates, Forms
from .matrix import Matrix
from .queries import NewPoints, UnitVectors

# The standard error of a variance: over all draws, which is 2% of the sd, and at any one draw.
_OVER_ALL_DRAWS, _AT_ONE_DRAW = 0.04, 0.2


class Method(NamedTuple):
    """How to condition. `probes` are those that estimates begin with, or None for exact ones."""

    accuracy: Accuracy
    probes: int | None
    rng: np.random.Generator


class Conditioning:
    """Serves about `n_draws` distinct draws. What suits them all is chosen at the first."""

    def __init__(self, gp: ObservedGP, method: Method, n_draws: int) -> None:
        self._gp, self._tol, self._solving = gp, method.accuracy.tol, Solving(method.accuracy)
        self._use = Use.MANY_SOLVES if method.probes is None else Use.FEW_SOLVES
        fits = fits_in_memory(gp, self._tol)
        self._forms = Forms(self._solving, method.probes, n_draws, fits, method.rng)
        self._share = min(_AT_ONE_DRAW, _OVER_ALL_DRAWS * n_draws**0.5)
        is_stored = fits and method.probes is None
        self._plan = gp.plan(None, self._tol, self._use) if is_stored else None
        self._pattern: VecchiaPattern | None = None
        self._signal_plan: Plan | None = None

    def system(self, covariance: KernelValues) -> System:
        if self._plan is None:
            self._plan = self._gp.plan(covariance, self._tol, self._use)
            self._pattern = KernelOrdering(self._gp.formula, covariance).all_purpose_pattern()
        return self._plan.system(covariance, self._pattern)

    def new_points(self, system: System, signal: Matrix) -> NewPoints:
        """Take the points of `signal` after the system's own. It may be a part of its kernel."""
        n = self._gp.n_points
        # The noise tells a backend how small an error in the covariances must be.
        old = signal.covariance.at(np.arange(n))._replace(noise=system.covariance.noise)
        if self._signal_plan is None:
            gp = replace(self._gp, formula=signal.formula)
            self._signal_plan = gp.plan(old, self._tol, Use.FEW_SOLVES)
        new = signal.at(np.arange(n, len(signal.covariance.noise)))
        return NewPoints(self._signal_plan.system(old, None), new)

    def solved(self, system: System, residual: np.ndarray) -> np.ndarray:
        """Return A⁻¹r, for each r along the last axis."""
        solutions = system.solve(np.atleast_2d(residual), self._solving)
        return system.device.get(solutions).reshape(residual.shape)

    def means(self, system: System, new: NewPoints, residual: np.ndarray) -> np.ndarray:
        """Return the shift of the new points by each residual along the last axis."""
        solutions = system.solve(np.atleast_2d(residual), self._solving)
        return new.dot(solutions, np.arange(new.count)).reshape(*residual.shape[:-1], -1)

    def variances(
        self, system: System, new: NewPoints, noise: np.ndarray | float = 0.0
    ) -> Estimates:
        """Return the new points', with errors that are small beside those plus any `noise`."""
        prior = new.matrix.variances()
        forms, errors = self._forms(system, new, lambda x: self._share * (prior - x + noise))
        if not np.all((prior - forms >= -1e-6 * np.abs(prior)) | (errors > 0)):
            raise not_positive_definite()
        return prior - forms, errors

    def precisions(self, system: System, allowed: Callable[[np.ndarray], np.ndarray]) -> Estimates:
        """Return the diagonal of A⁻¹, with errors that are at most as `allowed`."""
        if isinstance(factor := system.factor, LapackFactor):
            return factor.precision_diagonal(), np.zeros(self._gp.n_points)
        return self._forms(system, UnitVectors(system), allowed)
