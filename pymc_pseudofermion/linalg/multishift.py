"""Multi-shift CG, as tasks that can share their passes over the matrix.

A task is a generator: it yields a vector, is sent the matrix times that vector, and in the end
returns its result.
"""

import math
from collections.abc import Callable, Generator, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy.linalg import eigh_tridiagonal, eigvalsh_tridiagonal

from ..errors import not_converged, not_positive_definite
from .operators import Block, Device
from .work import Work

T = TypeVar("T")
Task = Generator[Block, Block, T]


def run_together(
    product: Callable[[Block], Block], tasks: Sequence[Task[T]], device: Device
) -> list[T]:
    """Run `tasks` in step, with one block product for all of them, and return their results."""
    results: list[Any] = [None] * len(tasks)
    replies: dict[int, Block] = dict.fromkeys(range(len(tasks)))
    while True:
        requests = {}
        for index, reply in replies.items():
            try:
                requests[index] = tasks[index].send(reply)
            except StopIteration as finished:
                results[index] = finished.value
        if not requests:
            return results
        replies = dict(zip(requests, product(device.stack(list(requests.values()))), strict=True))


class ShiftedSolution(NamedTuple):
    """The weighted sum of the solutions, and CG's step lengths α and residual ratios β."""

    vector: Block
    steps: list[float]
    ratios: list[float]

    def _lanczos_matrix(self) -> tuple[np.ndarray, np.ndarray]:
        alpha, beta = np.array(self.steps), np.array(self.ratios[:-1])
        return 1 / alpha + np.append(0.0, beta / alpha[:-1]), np.sqrt(beta) / alpha[:-1]

    def ritz_range(self) -> tuple[float, float]:
        """Return the least and the largest eigenvalue of the Lanczos matrix."""
        values = eigvalsh_tridiagonal(*self._lanczos_matrix())
        return float(values[0]), float(values[-1])

    def mean_log(self) -> float:
        """Return ``bᵀ log(B) b / bᵀb`` for the right-hand side b, by Gauss quadrature."""
        values, vectors = eigh_tridiagonal(*self._lanczos_matrix())
        return float(vectors[0] ** 2 @ np.log(values))


def multishift_cg(
    rhs: Block,
    shifts: np.ndarray,
    weights: np.ndarray,
    *,
    level: float,
    max_iterations: int,
    work: Work,
    device: Device,
) -> Task[ShiftedSolution]:
    """Form ``Σ_j weights_j (B + shifts_j)⁻¹ rhs`` with the products of one solve.

    `rhs` has shape (N,), and `shifts` ascend from zero or more. It stops when every shift's
    squared residual is at most `level`, and otherwise raises `SolveError`.
    """
    total, residual, direction = 0 * rhs, rhs, rhs
    directions = device.stack([rhs] * len(shifts))
    size = float(rhs @ rhs)
    # A shift's residual is the unshifted one times its `scale`, which last changed by `change`.
    scale, change, memory = np.ones(len(shifts)), np.ones(len(shifts)), 0.0
    steps: list[float] = []
    ratios: list[float] = []
    while not size * scale[0] ** 2 <= level:
        if len(steps) == max_iterations:
            raise not_converged(f"stopped at max_cg_iterations={max_iterations}")
        image = yield direction
        work.cg_iterations += 1
        curvature = float(direction @ image)
        if not 0 < curvature < math.inf:
            raise not_positive_definite()
        step = size / curvature
        change = 1 / (1 + step * (shifts + memory * (1 - change)))
        total = total + device.put(weights * step * change) @ directions
        residual = residual - step * image
        previous, size = size, float(residual @ residual)
        ratio = size / previous
        direction = residual + ratio * direction
        scale, memory = scale * change, ratio / step
        steps.append(step)
        ratios.append(ratio)
        # Large shifts finish early, and are then left alone.
        live = slice(max(1, np.count_nonzero(size * scale**2 > 1e-8 * level)))
        shifts, weights, scale, change = shifts[live], weights[live], scale[live], change[live]
        directions = directions[live]
        directions *= device.put((ratio * change**2)[:, None])
        directions += device.put(scale[:, None]) * residual
    return ShiftedSolution(total, steps, ratios)
