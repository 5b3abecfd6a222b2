"""The surrogate as a function of some entries, so that each GP's modes can be sought apart."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ...gp.density import Density, Evaluation, PlannedDensity, Roles, no_action
from ...gp.inputs import are_equal
from ...gp.surrogate import Snapshot, Surrogate, whitened_action
from ...linalg.operators import Whitener
from .priors import Spread


class Part(NamedTuple):
    """The `entries` that move, the GPs that they reach, and the priors' spread over them."""

    entries: np.ndarray
    gps: Sequence[int]
    spread: Spread


def parts_of(density: PlannedDensity, spread: Spread) -> list[Part]:
    """Return a part for each GP that has entries of its own; and last, one for all but effects."""
    n, n_gps, entries = len(spread.centre), len(density.plans), np.flatnonzero(~spread.is_effect)
    if n_gps == 1:
        return [Part(entries, [0], spread.of(entries))]
    # At the centre itself, a product of two entries may depend on neither.
    place = spread.centre + 0.1 * spread.units * np.cos(np.arange(n))
    here, is_reached = density.inputs(place), np.zeros((n, n_gps), bool)
    for entry in entries:
        there = density.inputs(place + 0.1 * spread.units * (np.arange(n) == entry))
        is_reached[entry] = ~np.array(list(map(are_equal, here, there)))
    is_own = is_reached.sum(axis=1) == 1
    own = [np.flatnonzero(is_own & column) for column in is_reached.T]
    parts = [Part(x, [gp], spread.of(x)) for gp, x in enumerate(own) if spread.is_searched[x].any()]
    rest = spread._replace(is_searched=spread.is_searched & ~is_own)
    return [*parts, Part(entries, range(n_gps), rest.of(entries))]


@dataclass(frozen=True, eq=False)
class Section:
    """A `Density` of one part's entries, but for a constant. The others are those of `base`."""

    surrogate: Surrogate
    part: Part
    base: np.ndarray

    @cached_property
    def covariance(self) -> np.ndarray:
        """Those of its entries that reach a covariance."""
        return np.flatnonzero(np.isin(self.part.entries, self._roles.covariance))

    @cached_property
    def mean(self) -> np.ndarray:
        return np.flatnonzero(np.isin(self.part.entries, self._roles.mean))

    @property
    def _roles(self) -> Roles:
        return self.surrogate.density.split.roles

    def position(self, x: np.ndarray) -> np.ndarray:
        position = self.base.copy()
        position[self.part.entries] = x
        return position

    def at(self, x: np.ndarray) -> Snapshot:
        there, gps = self.surrogate.at(self.position(x)), self.part.gps
        residuals, systems = [there.residuals[i] for i in gps], [there.systems[i] for i in gps]
        return there._replace(residuals=residuals, systems=systems)

    def logp(self, x: np.ndarray) -> float:
        return self.surrogate.logp_of(self.at(x))

    def _restricted(self, whole: Evaluation) -> Evaluation:
        assert whole.gradient is not None
        entries = self.part.entries
        return Evaluation(whole.position[entries], whole.logp, whole.gradient[entries])

    def __call__(self, x: np.ndarray) -> Evaluation:
        density = self.surrogate.density
        actions = [
            partial(self.surrogate.action, gp) if gp in self.part.gps else lambda _: (0.0, None)
            for gp in range(len(density.plans))
        ]
        return self._restricted(density.split.evaluate(self.position(x), actions))

    def whiteners(self, x: np.ndarray) -> dict[int, Whitener]:
        """Return G of each of its GPs whose mean has parameters. May raise `SolveError`."""
        there, gps = self.surrogate.at(self.position(x)), self._roles.gps_with_means
        return {gp: self.surrogate.whitener(there, gp) for gp in gps if gp in self.part.gps}

    def given(self, whiteners: dict[int, Whitener]) -> Density:
        """Return the density but for a constant, for moves that leave these factors as they are."""
        split = self.surrogate.density.split
        actions = [
            whitened_action(whiteners[gp]) if gp in whiteners else no_action
            for gp in self._roles.gps_with_means
        ]
        return lambda x: self._restricted(split.given_covariances(self.position(x), actions))
