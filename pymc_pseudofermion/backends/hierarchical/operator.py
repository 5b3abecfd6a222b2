"""The matrix at one θ: compressed if that passes a check against exact rows, and else direct."""

import math
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ...formula import Formula
from ...linalg.operators import Block
from ...linalg.work import Work
from ...systems import KernelValues
from ..base import direct_cost
from ..simd.products import SimdOperator
from . import costs
from .checks import AllRows, SampledRows, samples_suffice
from .matrix import CompressedMatrix
from .partition import Partition, partition
from .shared import SharedSkeletons
from .skeletons import Precision, fit_skeletons

# Exact rows, spread evenly through the tree. They cost about half as much as a product. Fewer are
# enough where every node is tested too.
_CHECKED_ROWS, _ROWS_BESIDE_NODES = 256, 64
# A product of this length rounds at about such a share of the matrix's norm, however it is made.
_ROUNDING = 3e-14


@dataclass(frozen=True)
class Recipe:
    """How to compress, at any θ.

    Attributes
    ----------
    geometry : tuple of int
        The features on which the tree is built.
    error : float
        The most that ``|D^-½ E D^-½|`` may be in Frobenius's norm, for an error E and the noise D.
    forgives_rounding : bool
        Whether an error above that passes if the direct product would round as badly.
    attempts : tuple of Precision
        The fits to try in turn.
    leaf_size : int
    most_cost : float
        The share of the direct product's cost beyond which that is used.
    is_for_pricing : bool
        Whether the matrix is only counted, so that it needs no check of all rows.
    """

    geometry: tuple[int, ...]
    error: float
    forgives_rounding: bool
    attempts: tuple[Precision, ...]
    leaf_size: int
    most_cost: float
    is_for_pricing: bool = False


class Compression(NamedTuple):
    """A matrix that passed the check after so many fits that did not, and its measured error."""

    matrix: CompressedMatrix
    parts: Partition
    precision: Precision
    failures: int
    error: float


class HierarchicalOperator(SimdOperator):
    """Depends on nothing but the formula, its numbers, the recipe and any shared skeletons."""

    def __init__(
        self,
        formula: Formula,
        covariance: KernelValues,
        recipe: Recipe,
        keep_bytes: int,
        shared: SharedSkeletons | None = None,
    ) -> None:
        super().__init__(formula, covariance, keep_bytes)
        self._recipe, self._shared, self._is_counted = recipe, shared, False

    @cached_property
    def compression(self) -> Compression | None:
        """None where the direct product is cheaper, or no fit passes the check."""
        if self._shared is None:
            return self._on_own_skeletons(0)
        return self._on_shared_skeletons(self._shared) or self._on_own_skeletons(1)

    def _on_shared_skeletons(self, shared: SharedSkeletons) -> Compression | None:
        if not shared.error_at(self.covariance) <= self._recipe.error:
            return None
        parts = shared.parts
        matrix = CompressedMatrix(self.formula, self.covariance, parts.pairs, shared.skeletons)
        exact = SampledRows(self.formula, self.covariance, parts.tree.order, _ROWS_BESIDE_NODES)
        error = exact.error_of(matrix)
        if (
            error <= self._recipe.error
            and not shared.links.cover(self.covariance)
            and self._all_rows
        ):
            error = self._all_rows.error_of(matrix)
        if not error <= self._recipe.error:
            return None
        return Compression(matrix, parts, self._recipe.attempts[0], 0, error)

    def _on_own_skeletons(self, failures_so_far: int) -> Compression | None:
        recipe, formula, covariance = self._recipe, self.formula, self.covariance
        n = len(self.noise)
        budget = recipe.most_cost * direct_cost(formula, n)
        if costs.least_cost(formula, n) > budget:
            return None
        parts = partition(covariance.features[list(recipe.geometry)], recipe.leaf_size)
        if parts is None:
            return None
        exact = SampledRows(formula, covariance, parts.tree.order, _CHECKED_ROWS)
        if not math.isfinite(exact.norm):
            return None
        limit = max(recipe.error, recipe.forgives_rounding * _ROUNDING * exact.norm)
        for failures, precision in enumerate(recipe.attempts, failures_so_far):
            skeletons = fit_skeletons(formula, [covariance], parts, limit, precision, budget)
            if skeletons is None:
                break
            matrix = CompressedMatrix(formula, covariance, parts.pairs, skeletons)
            if (error := exact.error_of(matrix)) <= limit and self._all_rows:
                error = self._all_rows.error_of(matrix)
            if error <= limit:
                return Compression(matrix, parts, precision, failures, error)
        return None

    @cached_property
    def _all_rows(self) -> AllRows | None:
        recipe, formula, covariance = self._recipe, self.formula, self.covariance
        if recipe.is_for_pricing or samples_suffice(formula, covariance, recipe.geometry):
            return None
        return AllRows(formula, covariance)

    def count_in(self, work: Work) -> None:
        if not self._is_counted:
            work.uncompressed += self.compression is None
            work.tightened += bool(self.compression and self.compression.failures)
        self._is_counted = True

    def product(self, block: Block) -> Block:
        if self.compression is None:
            return super().product(block)
        return self.compression.matrix.product(block) + self.noise * block

    def _union_wins(self, n_new: int, n_vectors: int) -> bool:
        wins = partial(costs.union_wins, self.formula, len(self.noise), n_new, n_vectors)
        return wins(in_full=True) or (
            wins(in_full=False)
            and samples_suffice(self.formula, self.covariance, self._recipe.geometry)
        )

    def cross_product(self, features: np.ndarray, block: Block) -> Block:
        own, scalars, noise = self.covariance
        n, m = len(noise), features.shape[1]
        # With K's own points as the new ones, this is the direct product of a wide block.
        if features is not own and self._union_wins(m, len(block)):
            noises = np.append(noise, np.full(m, np.median(noise)))
            union = KernelValues(np.hstack([own, features]), scalars, noises)
            found = HierarchicalOperator(self.formula, union, self._recipe, 0).compression
            if found is not None:
                rows = np.array_split(block, math.ceil(len(block) / 16))
                padded = (np.pad(some, ((0, 0), (0, m))) for some in rows)
                return np.vstack([found.matrix.product(some)[:, n:] for some in padded])
        return super().cross_product(features, block)

    def kernel_form(
        self, vectors: np.ndarray, weights: np.ndarray
    ) -> tuple[float, np.ndarray, np.ndarray]:
        if self.compression is None:
            return super().kernel_form(vectors, weights)
        matrix, parts, precision = self.compression[:3]
        # Skeletons for K alone cannot say how it changes as one point moves.
        error, covariances = self._recipe.error, [self.covariance]
        skeletons = fit_skeletons(
            self.formula, covariances, parts, error, precision, math.inf, with_slopes=True
        )
        assert skeletons is not None
        slopes = CompressedMatrix(self.formula, self.covariance, parts.pairs, skeletons)
        value = float(weights @ (vectors * matrix.product(vectors)).sum(axis=1))
        return value, *slopes.form_gradient(vectors, weights)
