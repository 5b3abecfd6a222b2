"""Maximin order and nearest earlier neighbours, in O(N log N), on a k-d tree.

The tree is a heap: node n has the children 2n and 2n + 1, and the second half of the nodes are
runs of `_LEAF` sorted points. Each search visits a bounded number of leaves, nearest side first.
That bound binds only in high dimensions, where it costs quality but never validity.
"""

import numpy as np

from ..runtime.machine_code import cached_jit
from .pattern import VecchiaPattern
from .tree import bounding_boxes, spatial_order

_LEAF = 16

compiled = cached_jit()


@compiled
def _distance(low: np.ndarray, high: np.ndarray, box: int, points: np.ndarray, p: int) -> float:
    """Return the squared distance from a point to a box."""
    total = 0.0
    for d in range(points.shape[1]):
        gap = max(low[box, d] - points[p, d], points[p, d] - high[box, d], 0.0)
        total += gap * gap
    return total


@compiled
def _push_children(
    low: np.ndarray, high: np.ndarray, node: int, points: np.ndarray, p: int, stack: tuple, top: int
) -> None:
    nodes, gaps = stack
    left = _distance(low, high, 2 * node, points, p)
    right = _distance(low, high, 2 * node + 1, points, p)
    near = int(right < left)
    nodes[top], gaps[top] = 2 * node + 1 - near, max(left, right)
    nodes[top + 1], gaps[top + 1] = 2 * node + near, min(left, right)


@compiled
def _refresh(farthest: np.ndarray, gaps: np.ndarray, leaf: int) -> None:
    """Recompute the largest gap of a leaf and of the nodes above it."""
    node = len(farthest) // 2 + leaf
    farthest[node] = -1.0
    for q in range(leaf * _LEAF, min((leaf + 1) * _LEAF, len(gaps))):
        farthest[node] = max(farthest[node], gaps[q])
    while node > 1:
        node //= 2
        farthest[node] = max(farthest[2 * node], farthest[2 * node + 1])


@compiled
def _maximin_ranks(points: np.ndarray, low: np.ndarray, high: np.ndarray, p: int) -> np.ndarray:
    """Rank the points, from `p`, so that each is the farthest from all before it."""
    n, n_leaves = len(points), len(low) // 2
    ranks, gaps, farthest = np.empty(n, np.int64), np.full(n, np.inf), np.full(len(low), -1.0)
    for leaf in range(n_leaves):
        _refresh(farthest, gaps, leaf)
    stack = np.empty(128, np.int64), np.empty(128)
    for rank in range(n):
        ranks[p], gaps[p] = rank, -1.0
        _refresh(farthest, gaps, p // _LEAF)
        stack[0][0], stack[1][0] = 1, 0.0
        top, budget = 1, 64 + 16 * n_leaves // (rank + 1)
        while top and budget:
            top -= 1
            node = stack[0][top]
            if stack[1][top] >= farthest[node]:
                continue
            if node < n_leaves:
                _push_children(low, high, node, points, p, stack, top)
                top += 2
                continue
            leaf, budget = node - n_leaves, budget - 1
            for q in range(leaf * _LEAF, min((leaf + 1) * _LEAF, n)):
                gaps[q] = min(gaps[q], _distance(points, points, q, points, p))
            _refresh(farthest, gaps, leaf)
        node = 1
        while node < n_leaves:
            node = 2 * node + (farthest[2 * node + 1] > farthest[2 * node])
        p = (node - n_leaves) * _LEAF
        for q in range(p + 1, min(p + _LEAF, n)):
            if gaps[q] > gaps[p]:
                p = q
    return ranks


@compiled
def _earlier_neighbours(
    points: np.ndarray, low: np.ndarray, high: np.ndarray, ranks: np.ndarray, sets: np.ndarray
) -> None:
    """Write each point's nearest earlier points into its row of `sets`, the nearest last."""
    n, n_leaves, m = len(points), len(low) // 2, sets.shape[1] - 1
    earliest = np.full(len(low), n)
    for p in range(n):
        earliest[n_leaves + p // _LEAF] = min(earliest[n_leaves + p // _LEAF], ranks[p])
    for node in range(n_leaves - 1, 0, -1):
        earliest[node] = min(earliest[2 * node], earliest[2 * node + 1])
    stack, gaps = (np.empty(128, np.int64), np.empty(128)), np.empty(m)
    for p in range(n):
        gaps[:] = np.inf
        stack[0][0], stack[1][0] = 1, 0.0
        top, budget = 1, 256 + 8 * m
        while top and budget:
            top -= 1
            node = stack[0][top]
            if earliest[node] >= ranks[p] or stack[1][top] >= gaps[0]:
                continue
            if node < n_leaves:
                _push_children(low, high, node, points, p, stack, top)
                top += 2
                continue
            leaf, budget = node - n_leaves, budget - 1
            for q in range(leaf * _LEAF, min((leaf + 1) * _LEAF, n)):
                gap = _distance(points, points, q, points, p) if ranks[q] < ranks[p] else np.inf
                if gap < gaps[0]:
                    slot = 0
                    while slot + 1 < m and gaps[slot + 1] > gap:
                        gaps[slot], sets[p, slot] = gaps[slot + 1], sets[p, slot + 1]
                        slot += 1
                    gaps[slot], sets[p, slot] = gap, q


class Ordering:
    """The maximin order of points of shape (D, N), from which patterns of any size are cut."""

    def __init__(self, points: np.ndarray) -> None:
        self._order = spatial_order(points, _LEAF)
        sorted_points = points[:, self._order]
        leaf_low, leaf_high = bounding_boxes(sorted_points, _LEAF)
        width = 1 << (leaf_low.shape[1] - 1).bit_length()
        low, high = np.full((2, 2 * width, len(points)), [[[np.inf]], [[-np.inf]]])
        leaves = slice(width, width + leaf_low.shape[1])
        low[leaves], high[leaves] = leaf_low.T, leaf_high.T
        while width := width // 2:
            low[width : 2 * width] = low[2 * width : 4 * width].reshape(width, 2, -1).min(axis=1)
            high[width : 2 * width] = high[2 * width : 4 * width].reshape(width, 2, -1).max(axis=1)
        self._tree = np.ascontiguousarray(sorted_points.T), low, high
        offsets = sorted_points - sorted_points.mean(axis=1, keepdims=True)
        self._ranks = _maximin_ranks(*self._tree, int(np.argmin((offsets**2).sum(axis=0))))

    def put_last(self, rows: np.ndarray) -> np.ndarray:
        """Move some points behind all others, and return all points in their new order."""
        self._ranks = np.argsort(
            np.argsort(self._ranks + len(self._order) * np.isin(self._order, rows))
        )
        return self._order[np.argsort(self._ranks)]

    def landmarks(self, count: int) -> np.ndarray:
        return self._order[np.argsort(self._ranks)[:count]]

    def pattern(self, n_landmarks: int, n_neighbors: int) -> VecchiaPattern:
        n = len(self._order)
        sets = np.repeat(np.arange(n)[:, None], min(n_neighbors, n - 1) + 1, axis=1)
        if sets.shape[1] > 1:
            _earlier_neighbours(*self._tree, self._ranks, sets)
        return VecchiaPattern(self.landmarks(n_landmarks), self._order[sets].astype(np.int32))
