"""Sorting points so that those near in the order are near in space."""

import numpy as np


def spatial_order(points: np.ndarray, leaf: int) -> np.ndarray:
    """Order (D, N) points so that each aligned run of ``leaf · 2ʲ`` is a k-d tree's cell."""
    order = np.arange(points.shape[1])
    cells = [(0, len(order))]
    while cells:
        start, stop = cells.pop()
        if stop - start <= leaf:
            continue
        half = leaf << (((stop - start - 1) // leaf).bit_length() - 1)
        inside = points.take(order[start:stop], axis=1)
        widest = np.argmax(inside.max(axis=1) - inside.min(axis=1))
        order[start:stop] = order[start:stop][np.argpartition(inside[widest], half)]
        cells += [(start, start + half), (start + half, stop)]
    return order


def bounding_boxes(points: np.ndarray, leaf: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the lower and upper corners, shape (D, runs), of each run of `leaf` points."""
    starts = np.arange(0, points.shape[1], leaf)
    return np.minimum.reduceat(points, starts, axis=1), np.maximum.reduceat(points, starts, axis=1)
