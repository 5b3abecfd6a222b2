"""Skeletons that are fitted once, to several θ, and then serve the θ around those."""

import math
from collections.abc import Sequence

import numpy as np

from ...formula import Formula
from ...runtime.threads import parallel_map
from ...systems import KernelValues
from .compiler import skeleton_loops, sketcher
from .links import Links
from .partition import Partition
from .skeletons import Skeletons, least_noise, sketch_inputs

# Far points on which each node is tested. They cost about a fifth of a product.
_TEST_SAMPLES = 32


class SharedSkeletons:
    """Skeletons with a test of every node, as a new θ can spoil a few that no exact row meets."""

    def __init__(
        self,
        formula: Formula,
        covariances: Sequence[KernelValues],
        parts: Partition,
        skeletons: Skeletons,
    ) -> None:
        self._formula, self._noise = formula, least_noise(covariances)
        self.links = Links(formula, covariances)
        self.parts, self.skeletons, masses = parts, skeletons, parts.masses(1 / self._noise)
        self._tests = [
            (
                parts.samples(masses, batch.nodes, np.full_like(batch.nodes, _TEST_SAMPLES)),
                (*batch,),
            )
            for level in skeletons.levels
            for batch in level
        ]

    def error_at(self, covariance: KernelValues) -> float:
        """Estimate the norm that `fit_skeletons` aims at, from each node's own share in it."""
        address, misfit = sketcher(self._formula, False).address, skeleton_loops().misfit
        inputs = *sketch_inputs(self._formula, [covariance]), self.skeletons.point_of
        squares = parallel_map(
            lambda test: misfit(address, inputs, *test, self.skeletons.weights), self._tests
        )
        return math.sqrt(2 * sum(squares)) * float(np.max(self._noise / covariance.noise))
