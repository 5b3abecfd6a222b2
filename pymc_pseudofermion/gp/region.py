"""Where a posterior lies, so that backends can do once what all of its θ have in common."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..runtime.digests import digest_of
from ..systems import KernelValues
from .density import SplitDensity
from .inputs import covariance_of, is_valid

# So many positions stand for a region. They are spread over so many of its sds, as the search's
# mode is the surrogate's, and the posterior lies a few sds from that.
_POSITIONS, _SPREAD = 8, 3.0


@dataclass(frozen=True, eq=False)
class Region:
    """Positions, shape (count, n), of which the first is the centre."""

    positions: np.ndarray

    @classmethod
    def around(cls, centre: np.ndarray, scale: np.ndarray) -> "Region":
        """Stand for a normal density with the covariance ``scale @ scale.T``, whatever the seed."""
        normals = np.random.default_rng(0).standard_normal((_POSITIONS - 1, scale.shape[1]))
        return cls(np.vstack([centre, centre + _SPREAD * normals @ scale.T]))

    @cached_property
    def digest(self) -> str:
        return digest_of(self.positions)

    def covariances(self, split: SplitDensity, index: int) -> list[KernelValues]:
        """Return one GP's numbers at those positions where they are valid."""
        all_inputs = (split.values(position)[1][index] for position in self.positions)
        return [covariance_of(x) for x in all_inputs if is_valid(x)]
