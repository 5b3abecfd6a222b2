"""Entries, products and quadratic forms from the generated code."""

from functools import cached_property

import numpy as np

from ...formula import Formula
from ...linalg.operators import Block
from ...runtime.threads import parallel_map, split
from ...systems import KernelValues, Operator
from .compiler import aligned, loops, padded
from .shelf import own_shelf
from .tiles import entries, every_tile, share_of, significant_tiles

#: The fused loop keeps this many vectors' sums in registers. Wider blocks go through BLAS.
MOST_FUSED = 4
_RECTANGLE = (128, 512)


def rectangle(
    formula: Formula, left: np.ndarray, right: np.ndarray, scalars: np.ndarray
) -> np.ndarray:
    """Return K(left, right), shape (M, N), for features of shapes (F, M) and (F, N)."""
    out = aligned(left.shape[1], right.shape[1])
    arguments = np.array(left, order="C"), padded(right, repeat_last=True), column(scalars)
    loops(formula).rectangle(*arguments, out)
    return out[:, : right.shape[1]]


def rectangle_gradient(
    formula: Formula, left: np.ndarray, right: np.ndarray, scalars: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Differentiate ``Σ weights · K(left, right)`` by both sides' features and by the scalars."""
    width, left, right = right.shape[1], np.array(left, order="C"), padded(right, repeat_last=True)
    slopes = np.zeros(left.shape), np.zeros(right.shape), np.zeros((len(scalars), 1))
    full = padded(weights) if weights.shape[1] < right.shape[1] else np.ascontiguousarray(weights)
    loops(formula).rectangle_gradient(left, right, column(scalars), full, *slopes)
    return slopes[0], slopes[1][:, :width], slopes[2][:, 0]


def column(scalars: np.ndarray) -> np.ndarray:
    return np.array(scalars, dtype=float).reshape(-1, 1)


class SimdOperator(Operator):
    """With a `share` of (index, count), the symmetric loops cover only that share of the tiles."""

    def __init__(
        self,
        formula: Formula,
        covariance: KernelValues,
        keep_bytes: int = 0,
        share: tuple[int, int] = (0, 1),
    ) -> None:
        super().__init__(formula, covariance)
        self._keep_bytes, self._share = keep_bytes, share

    @cached_property
    def _kept_ends(self) -> np.ndarray:
        """Where each run's entries end on the shelf; runs that do not fit take no room."""
        ends = np.cumsum([0] + [entries(tiles).sum() for tiles in self._layout[2]])
        # A small share of the matrix is not worth its memory.
        limit = self._keep_bytes // 8 if ends[-1] <= self._keep_bytes // 2 else 0
        return np.minimum(ends, ends[ends <= limit][-1])

    @cached_property
    def _layout(self) -> tuple[np.ndarray | None, np.ndarray, list[np.ndarray]]:
        order, runs = significant_tiles(self.formula, self.covariance)
        features = self.covariance.features
        runs = share_of(runs, features.shape[1], *self._share)
        return order, padded(features if order is None else features[:, order], True), runs

    def product(self, block: Block) -> Block:
        features, _, noise = self.covariance
        if len(block) > 2 * MOST_FUSED:
            return self.cross_product(features, block) + noise * block
        result = noise * block
        for start in range(0, len(block), MOST_FUSED):
            rows = slice(start, start + MOST_FUSED)
            result[rows] += self._fused_product(block[rows])
        return result

    def _fused_product(self, block: np.ndarray) -> np.ndarray:
        order, features, runs = self._layout
        vectors = padded(block if order is None else block.take(order, axis=1))
        scalars = column(self.covariance.scalars)
        loop = loops(self.formula, len(block)).symmetric_product

        ends = self._kept_ends

        def run(index: int) -> np.ndarray:
            out, kept = aligned(*vectors.shape), room[ends[index] : ends[index + 1]]
            out.fill(0.0)
            loop(features, scalars, vectors, runs[index], kept, replay and len(kept) > 0, out)
            return out

        with own_shelf().lend(self, ends[-1], self._keep_bytes) as (room, replay):
            total, *others = parallel_map(run, range(len(runs)))
        for other in others:
            total += other
        total = total[:, : block.shape[1]] * scalars[self.formula.factored[0]].prod()
        if order is not None:
            total[:, order] = total.copy()
        return total

    def cross_product(self, features: np.ndarray, block: Block) -> Block:
        own, scalars, _ = self.covariance
        height, width = _RECTANGLE
        result = np.zeros((len(block), features.shape[1]))

        def fill(piece: slice) -> None:
            for start in range(piece.start, piece.stop, height):
                new = slice(start, min(start + height, piece.stop))
                for first in range(0, own.shape[1], width):
                    old = slice(first, first + width)
                    tile = rectangle(self.formula, features[:, new], own[:, old], scalars)
                    result[:, new] += block[:, old] @ tile.T

        parallel_map(fill, split(features.shape[1], height, 64))
        return result

    def kernel_form(
        self, vectors: np.ndarray, weights: np.ndarray
    ) -> tuple[float, np.ndarray, np.ndarray]:
        n = vectors.shape[1]
        features, scalars = padded(self.covariance.features, True), column(self.covariance.scalars)
        plain, weighted = padded(vectors), padded(weights[:, None] * vectors)
        loop = loops(self.formula, len(vectors)).symmetric_form

        def run(tiles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            d_features, totals = aligned(*features.shape), np.zeros((1 + len(scalars), 1))
            d_features.fill(0.0)
            loop(features, scalars, plain, weighted, tiles, d_features, totals)
            return d_features, totals[:, 0]

        shares = zip(*parallel_map(run, share_of(every_tile(n), n, *self._share)), strict=True)
        d_features, totals = (np.sum(share, axis=0) for share in shares)
        return float(totals[0]), d_features[:, :n], totals[1:]
