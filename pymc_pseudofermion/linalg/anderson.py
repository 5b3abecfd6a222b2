"""Anderson acceleration of a fixed-point iteration."""

from collections import deque
from collections.abc import Callable

import numpy as np

HISTORY = 10
# An iteration that has not halved its residual in this many steps is given up.
_PATIENCE = 200


def anderson(
    update: Callable[[np.ndarray], tuple[np.ndarray, bool]], start: np.ndarray, max_iterations: int
) -> np.ndarray | None:
    """Return a fixed point, or None if none was found.

    `update` returns the image of a vector, and whether that vector counts as converged.
    """
    images: deque[np.ndarray] = deque(maxlen=HISTORY)
    residuals: deque[np.ndarray] = deque(maxlen=HISTORY)
    point, best, best_at = start, np.inf, 0
    for iteration in range(max_iterations):
        image, converged = update(point)
        if converged:
            return image
        images.append(image)
        residuals.append(image - point)
        size = float(np.linalg.norm(residuals[-1]))
        if size < best / 2:
            best, best_at = size, iteration
        if not size < 1e8 * best or iteration > best_at + _PATIENCE:
            return None
        # In differences, weights that sum to one become an unconstrained least-squares problem.
        changes = np.diff(residuals, axis=0)
        norms = np.linalg.norm(changes, axis=1, keepdims=True) + np.finfo(float).tiny
        weights = np.linalg.lstsq((changes / norms).T, residuals[-1], rcond=1e-12)[0]
        point = image - weights @ (np.diff(images, axis=0) / norms)
    return None
