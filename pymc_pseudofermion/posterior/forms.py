"""``bᵀA⁻¹b`` for many b at one draw after another: exactly, or to a stated relative error."""

from collections.abc import Callable

import numpy as np
from scipy.special import chdtri

from ..errors import not_positive_definite
from .inverse import Inverse
from .queries import Queries

# The standard error of a variance: over all draws, which is 2% of the sd, and at any one draw.
_OVER_ALL_DRAWS, _AT_ONE_DRAW = 0.04, 0.2
# An error is itself estimated. It is taken as large as it would be with this chance.
_CHANCE = 1e-3
# So many probes are held at once. Each pass with them costs as much as so many more.
_PROBES_AT_ONCE, _COST_OF_A_PASS = 32, 20

Estimates = tuple[np.ndarray, np.ndarray]


class Forms:
    """Serves `n_draws` distinct draws. With a number of `probes` to begin with, it estimates.

    Where an estimate is too rough, it takes more probes or solves exactly, whichever costs less.
    It keeps to both at later draws, so that those are not picked by their own noise.
    """

    def __init__(
        self, inverse: Inverse, probes: int | None, n_draws: int, rng: np.random.Generator
    ) -> None:
        self._inverse, self._probes, self._n_draws, self._rng = inverse, probes, n_draws, rng
        self._is_rough: np.ndarray | bool = False

    def _too_rough(self, rest: np.ndarray, probes: int, allowed: np.ndarray) -> np.ndarray:
        count = probes * self._n_draws
        # Each probe gives `rest` times a squared standard normal.
        errors = rest * (2 / probes) ** 0.5 * count / chdtri(count, 1 - _CHANCE)
        return np.asarray(self._is_rough | ~(errors <= allowed))

    def _cheapest(self, rest: np.ndarray, used: int, allowed: np.ndarray) -> int:
        """Return the number of probes in all that leaves the least work."""

        def cost(probes: int) -> float:
            count = int(self._too_rough(rest, probes, allowed).sum())
            passes = -(-(probes - used) // _PROBES_AT_ONCE)
            return probes + _COST_OF_A_PASS * passes + self._inverse.cost_of_forms(count)

        return min((used << doublings for doublings in range(8)), key=cost)

    def __call__(self, queries: Queries, allowed: Callable[[np.ndarray], np.ndarray]) -> Estimates:
        """Return the forms and their standard errors, of which `allowed` gives the largest."""
        inverse = self._inverse
        if self._probes is None:
            return inverse.forms(queries, np.arange(queries.count)), np.zeros(queries.count)
        used, total = 0, np.zeros(queries.count)
        while used < self._probes:
            count = min(self._probes - used, _PROBES_AT_ONCE)
            normals = self._rng.standard_normal((count, inverse.size))
            known, more = inverse.probed_forms(queries, normals)
            used, total = used + count, total + more
            if used == self._probes:
                self._probes = self._cheapest(total / used, used, allowed(known + total / used))
        rest = total / used
        forms, errors = known + rest, rest * (2 / used) ** 0.5
        self._is_rough = self._too_rough(rest, used, allowed(forms))
        if len(rough := np.flatnonzero(self._is_rough)):
            forms[rough], errors[rough] = inverse.forms(queries, rough), 0.0
        return forms, errors

    def variances(
        self, queries: Queries, prior: np.ndarray, noise: np.ndarray | float = 0.0
    ) -> Estimates:
        """Return ``prior - bᵀA⁻¹b``, with errors that are small beside that plus any `noise`."""
        share = min(_AT_ONE_DRAW, _OVER_ALL_DRAWS * self._n_draws**0.5)
        forms, errors = self(queries, lambda forms: share * (prior - forms + noise))
        if not np.all((prior - forms >= -1e-6 * np.abs(prior)) | (errors > 0)):
            raise not_positive_definite()
        return prior - forms, errors
