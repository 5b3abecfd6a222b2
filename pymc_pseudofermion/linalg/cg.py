"""Preconditioned conjugate gradients on a block of right-hand sides."""

from collections.abc import Callable

import numpy as np

from ..errors import not_converged, not_positive_definite
from .operators import Block, Device
from .work import Work

#: Maps the still unconverged rows of a block, and their indices, to the rows' images.
RowMap = Callable[[Block, np.ndarray], Block]


def stopping_level(initial: np.ndarray | float, tol: float, cap: float) -> np.ndarray:
    """Return the squared residual to reach: `tol` relative, and `cap` as far as float64 allows."""
    return np.minimum(tol**2 * initial, np.maximum(cap, 1e-26 * initial))


def conjugate_gradients(
    product: RowMap,
    precondition: RowMap,
    rhs: Block,
    *,
    tol: float,
    max_iterations: int,
    work: Work,
    device: Device,
    cap: float = np.inf,
) -> Block:
    """Solve for each row of `rhs`, shape (C, N), from zero, or raise `SolveError`.

    Each row stops when its own ``rᵀ P⁻¹ r`` reaches `stopping_level`. Only C numbers at a time
    leave the device.
    """

    def dots(a: Block, b: Block) -> np.ndarray:
        return device.get((a * b).sum(-1))

    rows = np.arange(len(rhs))
    solution, residual = 0 * rhs, rhs
    direction = precondition(residual, rows)
    size = dots(residual, direction)
    level = stopping_level(size, tol, cap)
    for iteration in range(max_iterations + 1):
        if not np.all(size >= -level[rows]):
            raise not_positive_definite()
        going = np.flatnonzero(size > level[rows]).tolist()
        if not going:
            return solution
        if iteration == max_iterations:
            break
        if len(going) < len(rows):
            rows, size = rows[going], size[going]
            residual, direction = residual[going], direction[going]
        image = product(direction, rows)
        work.cg_iterations += len(rows)
        curvature = dots(direction, image)
        if not np.all(curvature > 0):
            raise not_positive_definite()
        step = device.put((size / curvature)[:, None])
        solution[rows.tolist()] += step * direction
        residual = residual - step * image
        preconditioned = precondition(residual, rows)
        previous, size = size, dots(residual, preconditioned)
        direction = preconditioned + device.put((size / previous)[:, None]) * direction
    raise not_converged(f"stopped at max_cg_iterations={max_iterations}")
