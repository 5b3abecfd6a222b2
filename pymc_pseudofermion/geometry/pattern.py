"""Which entries a low-rank-plus-Vecchia factor has."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..runtime.digests import digest_of


class FactorSize(NamedTuple):
    """The rank k of the low-rank part, and the number m of each point's neighbours."""

    n_landmarks: int
    n_neighbors: int


@dataclass(frozen=True, eq=False)
class VecchiaPattern:
    """The landmarks, and each point's neighbours.

    Attributes
    ----------
    landmarks : ndarray, shape (k,)
    sets : ndarray, shape (N, m + 1)
        One row for each point, in an order that keeps near points together: unused slots, which
        repeat the point, then its earlier neighbours, then the point.
    """

    landmarks: np.ndarray
    sets: np.ndarray

    @property
    def size(self) -> FactorSize:
        return FactorSize(len(self.landmarks), self.sets.shape[1] - 1)

    @cached_property
    def digest(self) -> str:
        return digest_of(self.landmarks, self.sets)

    @cached_property
    def by_column(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The entries of ``sets.flat`` sorted by value: their order, rows and runs' starts."""
        entries = self.sets.ravel()
        order = np.argsort(entries, kind="stable")
        starts = np.searchsorted(entries[order], np.arange(len(self.sets) + 1))
        return order, (order // self.sets.shape[1]).astype(np.int32), starts
