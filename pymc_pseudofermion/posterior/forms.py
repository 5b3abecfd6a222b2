"""``bᵀA⁻¹b`` for many b at one draw after another: exactly, or to a stated relative error."""

from collections.abc import Callable

import numpy as np
from scipy.special import chdtri

from ..linalg.solvers import Solving
from ..runtime.threads import with_serial_blas
from ..systems import CholeskySystem, IterativeSystem, System
from .cells import Cells, Neighbourhood
from .effort import CG_OVER_CHOLESKY
from .local_forms import LocalForms
from .matrix import Matrix
from .queries import Queries

# The entries of a block of right-hand sides.
_BLOCK_ENTRIES = 2**21
# An error is itself estimated. It is taken as large as it would be with this chance.
_CHANCE = 1e-3
# So many probes are held at once. Each pass with them costs as much as so many more.
_PROBES_AT_ONCE, _COST_OF_A_PASS = 32, 20

Estimates = tuple[np.ndarray, np.ndarray]


class Forms:
    """Serves `n_draws` distinct draws. With a number of `probes` to begin with, it estimates.

    Where an estimate is too rough, it takes more probes or solves exactly, whichever costs less.
    It keeps to both at later draws, so that those are not picked by their own noise. If the matrix
    `fits` in memory, many exact solves go by Cholesky.
    """

    def __init__(
        self,
        solving: Solving,
        probes: int | None,
        n_draws: int,
        fits: bool,
        rng: np.random.Generator,
    ) -> None:
        self._solving, self._probes, self._n_draws = solving, probes, n_draws
        self._fits, self._rng = fits, rng
        self._is_rough: np.ndarray | bool = False
        self._cells: Cells | None = None

    def _cost_by_cholesky(self, n: int, count: int) -> float:
        """Return what so many forms cost, in solves by CG."""
        return (n / 3 + count) / CG_OVER_CHOLESKY if self._fits else np.inf

    def _exact(self, system: System, queries: Queries, chosen: np.ndarray) -> np.ndarray:
        n = len(system.covariance.noise)
        if not system.is_exact and self._cost_by_cholesky(n, len(chosen)) < len(chosen):
            system = CholeskySystem(system.plan, system.covariance)
        height = max(16, min(_BLOCK_ENTRIES // n, 4096 if system.is_exact else 256))
        blocks = np.split(chosen, np.arange(height, len(chosen), height))
        rows = (queries.entries(block, np.arange(n)) for block in blocks)
        return np.concatenate([system.forms(block, self._solving) for block in rows])

    @with_serial_blas
    def _probed(self, system: System, queries: Queries, count: int) -> np.ndarray:
        assert isinstance(system, IterativeSystem)
        normals = self._rng.standard_normal((count, len(system.covariance.noise)))
        matrix = Matrix(system.formula, system.covariance)
        self._cells = self._cells or Cells.around(queries, matrix, Neighbourhood())
        return LocalForms(system, self._solving, normals)(queries, self._cells)

    def _too_rough(self, rest: np.ndarray, probes: int, allowed: np.ndarray) -> np.ndarray:
        count = probes * self._n_draws
        # Each probe gives `rest` times a squared standard normal.
        errors = rest * (2 / probes) ** 0.5 * count / chdtri(count, 1 - _CHANCE)
        return np.asarray(self._is_rough | ~(errors <= allowed))

    def _cheapest(self, n: int, rest: np.ndarray, used: int, allowed: np.ndarray) -> int:
        """Return the number of probes in all that leaves the least work."""

        def cost(probes: int) -> float:
            count = int(self._too_rough(rest, probes, allowed).sum())
            passes = -(-(probes - used) // _PROBES_AT_ONCE)
            return probes + _COST_OF_A_PASS * passes + min(count, self._cost_by_cholesky(n, count))

        return min((used << doublings for doublings in range(8)), key=cost)

    def __call__(
        self, system: System, queries: Queries, allowed: Callable[[np.ndarray], np.ndarray]
    ) -> Estimates:
        """Return the forms and their standard errors, of which `allowed` gives the largest."""
        if self._probes is None:
            return self._exact(system, queries, np.arange(queries.count)), np.zeros(queries.count)
        n, used, total = len(system.covariance.noise), 0, np.zeros(queries.count)
        while used < self._probes:
            count = min(self._probes - used, _PROBES_AT_ONCE)
            known, more = self._probed(system, queries, count)
            used, total = used + count, total + more
            if used == self._probes:
                self._probes = self._cheapest(n, total / used, used, allowed(known + total / used))
        rest = total / used
        forms, errors = known + rest, rest * (2 / used) ** 0.5
        self._is_rough = self._too_rough(rest, used, allowed(forms))
        if len(rough := np.flatnonzero(self._is_rough)):
            forms[rough], errors[rough] = self._exact(system, queries, rough), 0.0
        return forms, errors
