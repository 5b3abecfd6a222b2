"""Cells of training points, each with the neighbours that say most about the function inside it.

Where the noise is much larger than the function's change from point to point, a few hundred
neighbours say little. A cell there takes averages of small groups of points, and so sees further.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from ..backends import rectangle
from ..geometry.tree import spatial_order
from .matrix import Matrix
from .queries import Queries

# The function's sum of squares about a group's average, in units of the noise, may be so large. At
# twice this, averaging loses about as much as the wider view gains.
_MOST_CONTRAST = 0.05


class Neighbourhood(NamedTuple):
    """How much of the data a local solution sees."""

    #: The groups in a cell.
    cell: int = 32
    #: Pairs of a stride and a count: a cell takes so many nearest of every such group.
    nearest: tuple[tuple[int, int], ...] = ((1, 128), (4, 48), (16, 48), (64, 32))
    #: The entries of the matrix that a point costs grow in proportion to its group's size.
    largest_group: int = 8


def averages(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Average the rows of `values` in runs, with `weights` of shape (groups, size)."""
    return np.einsum("gs,gsj->gj", weights, values.reshape(*weights.shape, -1))


def _contrast(matrix: Matrix, points: np.ndarray, size: int) -> float:
    """Return the signal, over the noise, that averaging loses in the typical group."""
    features, scalars, noise = matrix.at(points).covariance
    count = len(points) // size
    whole = rectangle(matrix.formula, features, features, scalars)
    blocks = np.einsum("gigj->gij", whole.reshape(count, size, count, size))
    precisions = 1 / noise.reshape(count, size)
    kept = np.einsum("gi,gij,gj->g", precisions, blocks, precisions) / precisions.sum(axis=1)
    return float(np.mean(np.einsum("gi,gii->g", precisions, blocks) - kept))


def _runs(
    matrix: Matrix, order: np.ndarray, cell: int, size: int
) -> Iterator[tuple[np.ndarray, int]]:
    """Split `order` into cells. Yield each one's points, and its groups' size."""
    for run in np.split(order, np.arange(cell * size, len(order), cell * size)):
        is_full = len(run) == cell * size
        if size == 1 or (is_full and _contrast(matrix, run, size) <= _MOST_CONTRAST):
            yield run, size
        else:
            yield from _runs(matrix, run, cell, size // 2)


def _neighbours(
    points: np.ndarray, groups: np.ndarray, cells: list[np.ndarray], limits: Neighbourhood
) -> np.ndarray:
    """Return the indices of the `groups` near each of `cells`, with repeats."""
    centres = np.array([points[:, cell].mean(axis=1) for cell in cells])
    places, found = points[:, groups].mean(axis=2).T, []
    for stride, count in limits.nearest:
        ranks = np.arange(min(count, len(places[::stride]))) + 1
        found.append(stride * cKDTree(places[::stride]).query(centres, ranks)[1])
    return np.hstack(found)


class Cells(NamedTuple):
    """Each cell's nearby training points, shape (groups, size), and each query's cell.

    A query's neighbours do not depend on which other queries there are.
    """

    nearby: list[np.ndarray]
    of_query: np.ndarray

    @classmethod
    def around(cls, queries: Queries, matrix: Matrix, limits: Neighbourhood) -> "Cells":
        points, places = queries.places()
        # A point that is left out needs its own unit vector, which no average can replace.
        largest = 1 if places is points else limits.largest_group
        # So few points are all near any cell as they are.
        while largest > 1 and largest * limits.nearest[0][1] > points.shape[1]:
            largest //= 2
        order = spatial_order(points, limits.cell if largest == 1 else 2)
        runs, ranks = list(_runs(matrix, order, limits.cell, largest)), np.argsort(order)
        nearby: list[np.ndarray] = []
        own_cell = np.empty(len(order), int)
        for size in sorted({size for _, size in runs}):
            groups = order[: len(order) // size * size].reshape(-1, size)
            cells = [run for run, its_size in runs if its_size == size]
            for cell, found in zip(cells, _neighbours(points, groups, cells, limits), strict=True):
                own_cell[cell] = len(nearby)
                nearby.append(groups[np.union1d(ranks[cell] // size, found)])
        if places is points:
            return cls(nearby, own_cell)
        return cls(nearby, own_cell[cKDTree(points.T).query(places.T)[1]])
