"""Where a posterior lies, so that backends can do once what all of its θ have in common."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ..backends import KernelValues
from ..runtime.digests import digest_of
from .density import PlannedDensity, SplitDensity
from .inputs import covariance_of, is_valid

# So many positions stand for a region. They are spread over so many of its sds, as the search's
# mode is the surrogate's, and the posterior lies a few sds from that.
_POSITIONS, _SPREAD = 8, 3.0
# Student-t weights change with each draw. Hardly any is larger, and so needs more accuracy.
_LARGE_WEIGHT = 16.0


@dataclass(frozen=True, eq=False)
class Region:
    """Positions, shape (count, n), of which the first is the centre."""

    positions: np.ndarray

    @classmethod
    def around(cls, centre: np.ndarray, scale: np.ndarray) -> "Region":
        """Stand for a normal density with the covariance ``scale @ scale.T``, whatever the seed."""
        normals = np.random.default_rng(0).standard_normal((_POSITIONS - 1, len(centre)))
        return cls(np.vstack([centre, centre + _SPREAD * normals @ scale.T]))

    @cached_property
    def digest(self) -> str:
        return digest_of(self.positions)

    def covariances(self, split: SplitDensity, index: int) -> list[KernelValues]:
        """Return one GP's numbers at those positions where they are valid."""
        weights = {latent.weights for latent in split.roles.latents}
        split = split.given(
            tuple(
                np.full_like(values, np.log(_LARGE_WEIGHT)) if other in weights else values
                for other, values in enumerate(split.others)
            )
        )
        all_inputs = (split.values(position)[1][index] for position in self.positions)
        return [KernelValues(*map(np.copy, covariance_of(x))) for x in all_inputs if is_valid(x)]


def within(density: PlannedDensity, region: Region | None) -> PlannedDensity:
    """Return the density whose plans expect this region."""
    # Under another step's variables, the same positions would give ever new matrices.
    if region is None or density.split.roles.has_outside_inputs:
        return density
    plans = [
        plan.within(region.digest, partial(region.covariances, density.split, index))
        for index, plan in enumerate(density.plans)
    ]
    return replace(density, plans=plans)
