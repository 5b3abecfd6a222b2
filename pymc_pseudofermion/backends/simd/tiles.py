"""Cutting the lower triangle into tiles, and sharing them out. `template` gives their format."""

from functools import lru_cache

import numpy as np

from ...formula import Formula
from ...formula.intervals import magnitude_bound
from ...geometry.tree import bounding_boxes, spatial_order
from ...systems import KernelValues
from .vector_math import LANES

# Below this size, sorting costs more than skipping saves.
_SMALLEST_SORTED = 8192


def _tile_width(n: int) -> int:
    # 256 columns stay in the first-level cache. Wider tiles keep the list short at large n.
    return 256 * (1 + n // 2**17)


def _all_tiles(n: int) -> np.ndarray:
    n += -n % LANES
    width = _tile_width(n)
    rows, columns = (index * width for index in np.tril_indices(-(-n // width)))
    below = [rows, np.minimum(rows + width, n), columns, np.minimum(columns + width, n), 0 * rows]
    starts = np.arange(0, n, LANES)
    diagonal = [starts, starts + LANES, starts, starts + LANES, np.ones_like(starts)]
    return np.concatenate([np.column_stack(below), np.column_stack(diagonal)])


def entries(tiles: np.ndarray) -> np.ndarray:
    """Count the entries of K in each tile."""
    height, width = tiles[:, 1] - tiles[:, 0], tiles[:, 3] - tiles[:, 2]
    is_triangle = (tiles[:, 0] == tiles[:, 2]) & (tiles[:, 4] == 0)
    return np.where(is_triangle, height * (height - LANES) // 2, height * width)


def _work(tiles: np.ndarray) -> np.ndarray:
    return entries(tiles) + 16 * (tiles[:, 1] - tiles[:, 0])


def _cut(tiles: np.ndarray, count: int) -> list[np.ndarray]:
    work = _work(tiles)
    return np.split(tiles, np.searchsorted(work.cumsum(), work.sum() * np.arange(1, count) / count))


def _share_out(tiles: np.ndarray, n: int) -> list[np.ndarray]:
    """Cut the list into runs of equal work. Each run needs its own output, so there are few."""
    wanted = np.clip(_work(tiles).sum() / n / 300, 2, 64)
    return _cut(tiles, 1 if n < 768 else 2 ** int(np.log2(wanted)))


def share_of(runs: list[np.ndarray], n: int, index: int, count: int) -> list[np.ndarray]:
    """Return, in runs, one of `count` equal shares of the work."""
    return runs if count == 1 else _share_out(_cut(np.concatenate(runs), count)[index], n)


@lru_cache(maxsize=16)
def every_tile(n: int) -> list[np.ndarray]:
    """Return the whole triangle of n points, in runs."""
    return _share_out(_all_tiles(n), n)


def significant_tiles(
    formula: Formula, covariance: KernelValues
) -> tuple[np.ndarray | None, list[np.ndarray]]:
    """Return an order of the points, or None to keep theirs, and runs of tiles in that order.

    Tiles are left out only if all that a row loses sums to less than the noise's rounding error.
    """
    features, scalars, noise = covariance
    n, width = len(noise), _tile_width(len(noise) + -len(noise) % LANES)
    if n < _SMALLEST_SORTED:
        return None, every_tile(n)
    order = spatial_order(features[list(formula.geometry)], width)
    low, high = bounding_boxes(features[:, order], width)
    tiles = _all_tiles(n)
    left, right = ((low[:, index], high[:, index]) for index in tiles[:, [0, 2]].T // width)
    negligible = magnitude_bound(formula, left, right, scalars) < 2.0**-53 * noise.min() / n
    negligible &= tiles[:, 0] != tiles[:, 2]
    if not negligible.any():
        return None, every_tile(n)
    return order, _share_out(tiles[~negligible], n)
