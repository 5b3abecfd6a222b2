"""A k-d tree, the pairs of its nodes that cover the matrix, and samples of what is far from each.

A *unit* is a set of points that takes part in a pair: ``2 t`` is all points of the leaf t, and
``2 t + 1`` is the skeleton of the node t.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ...runtime.machine_code import cached_jit

# A node's skeleton serves what is this many of its diameters away. In a plane that is all but the
# cells of its size that touch it, whether they are squares or halves of squares.
_SEPARATION = 0.4
# Three dimensions need up to half as many. With more the list would grow as N².
_MOST_PAIRS_PER_NODE = 600
# The share of samples that ignores distance, as a periodic kernel does.
_EVEN_SHARE = 0.3

compiled = cached_jit(error_model="numpy")


class Tree(NamedTuple):
    """Node t holds the points ``order[starts[t]:stops[t]]``, within the box `low`, `high`.

    Its children are t + 1 and ``seconds[t]``, which is 0 for a leaf. A leaf's height is 0.
    """

    order: np.ndarray
    starts: np.ndarray
    stops: np.ndarray
    parents: np.ndarray
    seconds: np.ndarray
    heights: np.ndarray
    low: np.ndarray
    high: np.ndarray
    diameters: np.ndarray


class Partition(NamedTuple):
    """The matrix as each leaf's own square and `pairs`, a lower triangle of units.

    Row t of `partners` lists the nodes that the skeleton of t is paired with. A node has far
    entries if it or an ancestor has partners.
    """

    tree: Tree
    pairs: csr_array
    partners: csr_array
    has_far_entries: np.ndarray

    def masses(self, weights: np.ndarray) -> np.ndarray:
        """Sum the points' weights, shape (N,), over each node."""
        tree, sums = self.tree, np.zeros(len(self.tree.starts))
        leaves = np.flatnonzero(tree.heights == 0)
        sums[leaves] = np.add.reduceat(weights[tree.order], tree.starts[leaves])
        for height in range(1, tree.heights[0] + 1):
            nodes = np.flatnonzero(tree.heights == height)
            sums[nodes] = sums[nodes + 1] + sums[tree.seconds[nodes]]
        return sums

    def samples(self, masses: np.ndarray, nodes: np.ndarray, quotas: np.ndarray) -> tuple:
        """Return `far_samples` of these nodes."""
        links = self.partners.indptr, self.partners.indices
        return far_samples(self.tree, links, masses, nodes, quotas)


@compiled
def _halve(points: np.ndarray, order: np.ndarray, start: int, stop: int) -> int:
    """Cut a node across the middle of its longest side, so that a cluster gets a tight box."""
    axis, width, middle = 0, 0.0, 0.0
    for d in range(len(points)):
        low = high = points[d, start]
        for p in range(start, stop):
            low, high = min(low, points[d, p]), max(high, points[d, p])
        if high - low > width:
            axis, width, middle = d, high - low, low + (high - low) / 2
    cut = start
    for p in range(start, stop):
        is_below = points[axis, p] < middle
        for d in range(len(points)):
            points[d, p], points[d, cut] = points[d, cut], points[d, p]
        order[p], order[cut] = order[cut], order[p]
        cut += is_below
    # Repeated points can be cut anywhere.
    return cut if start < cut < stop else (start + stop) // 2


@compiled
def _grow(points: np.ndarray, leaf_size: int) -> tuple:
    """Sort points of shape (D, N) in place, and return the fields of their `Tree`."""
    order, count = np.arange(points.shape[1]), 0
    starts, stops, parents, seconds = np.empty((4, 2 * len(order)), np.int64)
    waiting = [(0, len(order), -1)]
    while waiting:
        start, stop, parent = waiting.pop()
        starts[count], stops[count], parents[count], seconds[count] = start, stop, parent, 0
        if count > parent + 1:
            seconds[parent] = count
        if stop - start > leaf_size:
            cut = _halve(points, order, start, stop)
            waiting.append((cut, stop, count))
            waiting.append((start, cut, count))
        count += 1
    low, high = np.full((count, len(points)), np.inf), np.full((count, len(points)), -np.inf)
    heights, squares = np.zeros(count, np.int64), np.zeros(count)
    for t in range(count - 1, -1, -1):
        if seconds[t]:
            heights[t] = 1 + max(heights[t + 1], heights[seconds[t]])
        for d in range(len(points)):
            if seconds[t]:
                low[t, d] = min(low[t + 1, d], low[seconds[t], d])
                high[t, d] = max(high[t + 1, d], high[seconds[t], d])
            else:
                for p in range(starts[t], stops[t]):
                    low[t, d] = min(low[t, d], points[d, p])
                    high[t, d] = max(high[t, d], points[d, p])
            squares[t] += (high[t, d] - low[t, d]) ** 2
    links = starts[:count], stops[:count], parents[:count], seconds[:count]
    return (order, *links, heights, low, high, np.sqrt(squares))


@compiled
def _gap(low: np.ndarray, high: np.ndarray, a: int, b: int) -> float:
    total = 0.0
    for d in range(low.shape[1]):
        total += max(low[a, d] - high[b, d], low[b, d] - high[a, d], 0.0) ** 2
    return np.sqrt(total)


@compiled
def _pair_up(tree: Tree, pairs: np.ndarray) -> int:
    """Fill `pairs` with units and return their number, or -1 if they do not fit."""
    seconds, diameters, count = tree.seconds, tree.diameters, 0
    waiting = [(t + 1, seconds[t]) for t in range(len(seconds)) if seconds[t]]
    while waiting:
        a, b = waiting.pop()
        large, small = (a, b) if diameters[a] >= diameters[b] else (b, a)
        reach = _gap(tree.low, tree.high, a, b) / _SEPARATION
        serves_large, serves_small = diameters[large] <= reach, diameters[small] <= reach
        if seconds[large] and not serves_large:
            waiting.append((large + 1, small))
            waiting.append((seconds[large], small))
        elif seconds[small] and not serves_small:
            waiting.append((large, small + 1))
            waiting.append((large, seconds[small]))
        elif count == len(pairs):
            return -1
        else:
            one, other = 2 * large + serves_large, 2 * small + serves_small
            pairs[count, 0], pairs[count, 1] = max(one, other), min(one, other)
            count += 1
    return count


def _adjacency(pairs: np.ndarray, size: int) -> csr_array:
    return csr_array((np.ones(len(pairs), np.int8), tuple(pairs.T)), (size, size))


def partition(points: np.ndarray, leaf_size: int) -> Partition | None:
    """Partition points of shape (D, N), or return None if too few of them are far apart."""
    tree = Tree(*(part.copy() for part in _grow(np.array(points, order="C"), leaf_size)))
    n_nodes = len(tree.starts)
    pairs = np.empty((_MOST_PAIRS_PER_NODE * n_nodes, 2), np.int32)
    if (count := _pair_up(tree, pairs)) < 0:
        return None
    both_ways = np.concatenate([pairs[:count], pairs[:count, ::-1]])
    partners = _adjacency(both_ways[both_ways[:, 0] % 2 == 1] // 2, n_nodes)
    has_far_entries = np.diff(partners.indptr) > 0
    for _ in range(tree.heights[0]):
        has_far_entries[1:] |= has_far_entries[tree.parents[1:]]
    return Partition(tree, _adjacency(pairs[:count], 2 * n_nodes), partners, has_far_entries)


@compiled
def far_samples(
    tree: Tree, partners: tuple, masses: np.ndarray, nodes: np.ndarray, quotas: np.ndarray
) -> tuple:
    """Sample the partners of each node and of its ancestors, most densely where they are near.

    Returns where each node's samples start, their points, and the roots of the `masses` of nodes
    that they stand for.
    """
    (first_partner, partner), (order, starts, stops, parents, seconds) = partners, tree[:5]
    low, high = tree.low, tree.high
    firsts, count = np.zeros(len(nodes) + 1, np.int64), 0
    points = np.empty(quotas.sum() + len(nodes), np.int64)
    weights = np.empty(quotas.sum() + len(nodes))
    found, closeness = np.empty(len(starts), np.int64), np.empty(len(starts))
    waiting = [(0, 0, 0.0) for _ in range(0)]
    for index in range(len(nodes)):
        node = ancestor = nodes[index]
        blur, n_found, nearest, total = 0.1 * tree.diameters[node] + 1e-300, 0, np.inf, 0.0
        while ancestor >= 0:
            for at in range(first_partner[ancestor], first_partner[ancestor + 1]):
                found[n_found] = partner[at]
                closeness[n_found] = _gap(low, high, node, partner[at]) + blur
                nearest, n_found = min(nearest, closeness[n_found]), n_found + 1
            ancestor = parents[ancestor]
        for at in range(n_found):
            closeness[at] = (nearest / closeness[at]) ** 2 if closeness[at] > nearest else 1.0
            total += closeness[at]
        owed = 0.5
        for at in range(n_found):
            share = (1 - _EVEN_SHARE) * closeness[at] / total + _EVEN_SHARE / n_found
            owed += share * quotas[index]
            quota, owed = min(int(owed), stops[found[at]] - starts[found[at]]), owed % 1
            if quota:
                # A partner that may have been passed over stands for the others like it.
                waiting.append((found[at], quota, max(1.0, 1 / (share * quotas[index]))))
            while waiting:
                t, quota, excess = waiting.pop()
                size = stops[t] - starts[t]
                if seconds[t] and 1 < quota < size:
                    left = stops[t + 1] - starts[t + 1]
                    ratio = (_gap(low, high, node, t + 1) + blur) / (
                        _gap(low, high, node, seconds[t]) + blur
                    )
                    wanted = quota / (1 + ratio**3 * np.sqrt((size - left) / left)) + 0.5
                    some = min(max(int(wanted), 1, quota - (size - left)), quota - 1, left)
                    waiting.append((t + 1, some, excess))
                    waiting.append((seconds[t], quota - some, excess))
                    continue
                weight, stride = np.sqrt(excess * masses[t] / quota), size / quota
                for rank in range(quota):
                    points[count] = order[starts[t] + int((rank + 0.5) * stride)]
                    weights[count], count = weight, count + 1
        firsts[index + 1] = count
    return firsts, points[:count], weights[:count]
