"""The exact factor ``G = L⁻¹``, with ``A = L Lᵀ``. `panel_loops` has the layout of L.

The work is cut into pieces by N alone, so the number of threads never changes a result.
"""

from functools import lru_cache, partial
from itertools import pairwise

import numpy as np

from ...errors import not_positive_definite
from ...formula import Formula
from ...formula.arrays import check_symmetry
from ...linalg.operators import Block, Device, Whitener
from ...runtime.threads import parallel_map
from ...systems import KernelValues
from .compiler import aligned, loops, padded, shared_loops
from .products import column, rectangle_gradient

# The panels in a piece of work. Fewer would not repay a call from Python, nor a pass over L.
_PIECE = 8
# The blocks of columns that are finished in one step, after which threads wait for each other.
_STEP = 16
# With fewer panels, waking another thread takes longer than its share of a factor.
_FEWEST_SHARED = 48
# Below this share of its variance, a point's pivot is more than a hundredth rounding.
_LEAST_PIVOT = 1e-13
# The entries of a diagonal block, as it is stored, that belong to L.
_IN_TRIANGLE = np.tri(8).T


def _pieces(first: int, stop: int, length: int) -> list[slice]:
    """Cut a range into equal parts of about this length."""
    count = max(round((stop - first) / length), stop > first)
    edges = [first + (stop - first) * i // count for i in range(count)]
    return list(map(slice, edges, [*edges[1:], stop]))


def _packed(first: np.ndarray | int, stop: np.ndarray | int, count: int) -> np.ndarray:
    """Describe `count` panels that lie one after the other, as an array of shape (count, 3)."""
    panels = np.empty((count, 3), np.intp)
    panels[:, 1], panels[:, 2] = first, stop
    panels[:, 0] = 64 * ((panels[:, 2] - panels[:, 1]).cumsum() - panels[:, 2])
    return panels


def _diagonal_of(panels: np.ndarray) -> np.ndarray:
    """Return the flat offsets of a triangle's diagonal."""
    return ((panels[:, 0] + 64 * np.arange(len(panels)))[:, None] + 9 * np.arange(8)).ravel()


@lru_cache(64)
def _triangle(count: int, is_upper: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return a triangle's panels and its diagonal's offsets, which must not be changed."""
    first, stop = (np.arange(count), count) if is_upper else (0, np.arange(1, count + 1))
    return (panels := _packed(first, stop, count)), _diagonal_of(panels)


class PanelFactor:
    """G at one value of the hyperparameters. Raises `SolveError` if a pivot is not positive."""

    def __init__(self, formula: Formula, covariance: KernelValues) -> None:
        check_symmetry(formula, covariance.features, covariance.scalars)
        self._formula, self._covariance = formula, KernelValues(*map(np.array, covariance))
        self._n = n = len(covariance.noise)
        self._count = count = -(-n // 8)
        self._steps = _pieces(0, count, _STEP if count >= _FEWEST_SHARED else count)
        panels, diagonal = _triangle(count, False)
        self._lower = self._entries(panels)
        least = _LEAST_PIVOT * self._lower[diagonal[:n]]
        self._lower[diagonal[:n]] += covariance.noise
        self._lower[diagonal[n:]] = 1.0
        self._factorise(panels)
        pivots = self._lower[diagonal[:n]]
        if not ((pivots**2 > least) & (pivots > 0) & (pivots < np.inf)).all():
            raise not_positive_definite()
        #: log |det G|
        self.log_det = -float(np.log(pivots).sum())

    def _entries(self, panels: np.ndarray) -> np.ndarray:
        """Return the lower triangle of K. The rows that fill up the last panel are zero."""
        features, scalars, _ = self._covariance
        [lower] = aligned(1, 32 * self._count * (self._count + 1))
        fill = partial(
            loops(self._formula).panels, padded(features, repeat_last=True), column(scalars), lower
        )
        parallel_map(fill, [panels[x] for x in self._steps[::-1]])
        lower[panels[-1, 0] :].reshape(-1, 8)[:, (self._n - 1) % 8 + 1 :] = 0.0
        return lower

    def _factorise(self, panels: np.ndarray) -> None:
        substitute = partial(shared_loops("panel_loops").substitute, self._lower, self._lower)
        steps = self._steps

        def finish(piece: tuple[slice, int, int]) -> None:
            rows, first, stop = piece
            substitute(panels[rows], first, stop, True)

        finish((steps[0], 0, steps[0].stop))
        for step, following in pairwise(steps):
            # The next step's diagonal is made beside this step's columns, so nobody waits for it.
            below = [
                (x, step.start, step.stop) for x in _pieces(following.stop, self._count, _PIECE)
            ]
            parallel_map(finish, [(following, step.start, following.stop), *below])

    def _divide(self, rows: np.ndarray, panels: np.ndarray) -> None:
        """Multiply all rows of these panels by G, in place."""

        def finish(piece: slice) -> None:
            loop = shared_loops("panel_loops").substitute
            loop(self._lower, rows, panels[piece], 0, self._count, False)

        parallel_map(finish, _pieces(0, len(panels), _PIECE))

    def forward(self, block: Block) -> Block:
        return self._forward(block.reshape(-1, self._n)).reshape(block.shape)

    def _forward(self, block: np.ndarray) -> np.ndarray:
        rows, count = padded(block), -(-len(block) // 8)
        if len(block) == 1:
            shared_loops("panel_loops").solve(self._lower, rows[0])
            return rows[:, : self._n]
        rows = np.pad(rows, ((0, -len(rows) % 8), (0, 0)))
        lanes = np.ascontiguousarray(rows.reshape(count, 8, 8 * self._count).transpose(0, 2, 1))
        self._divide(lanes.reshape(-1), _packed(0, self._count, count))
        return lanes.transpose(0, 2, 1).reshape(rows.shape)[: len(block), : self._n]

    def transposed(self, block: Block) -> Block:
        rows = padded(block.reshape(-1, self._n))
        for row in rows:
            shared_loops("panel_loops").solve_transposed(self._lower, row)
        return rows[:, : self._n].reshape(block.shape)

    def coloured(self, normals: np.ndarray) -> np.ndarray:
        """Multiply each row of `normals`, shape (C, N), by L."""
        x, parts = padded(normals), []
        for offset, _, stop in _triangle(self._count, False)[0]:
            columns, first = self._lower[offset : offset + 64 * stop].reshape(-1, 8), 8 * stop - 8
            on_diagonal = x[:, first : first + 8] @ (columns[first:] * _IN_TRIANGLE)
            parts.append(x[:, :first] @ columns[:first] + on_diagonal)
        return np.hstack(parts)[:, : self._n]

    def precision_among(self, rows: np.ndarray) -> np.ndarray:
        """Return these rows and columns of A⁻¹."""
        whitened = self._forward((rows[:, None] == np.arange(self._n)).astype(float))
        return whitened @ whitened.T

    def on(self, device: Device) -> Whitener:
        """Return G as a map of blocks in main memory. No solver needs it anywhere else."""
        return self

    def action(self, residual: np.ndarray) -> float:
        """Return ``½ |G r|² - R log |det G|``, for r of shape (R·N,)."""
        [whitened] = self.forward(residual[None])
        return float(0.5 * whitened @ whitened - len(residual) // self._n * self.log_det)

    def action_gradient(self, residual: np.ndarray) -> tuple[KernelValues, np.ndarray]:
        """Return the gradients of `action` by the covariance's numbers and by r."""
        [solution] = self.transposed(self.forward(residual[None]))
        # A⁻¹ is this upper triangle, Gᵀ, times its transpose.
        upper = aligned(1, len(self._lower))[0]
        panels, diagonal = _triangle(self._count, True)
        upper.fill(0.0)
        upper[diagonal[: self._n]] = 1.0
        self._divide(upper, panels)
        pieces = _pieces(0, self._count, _PIECE)
        pull_back = partial(self._pull_back, upper, panels, padded(solution.reshape(-1, self._n)))
        gradient = KernelValues(*(np.zeros(x.shape) for x in self._covariance))
        for piece, (d_rows, d_later, d_scalars, d_noise) in zip(
            pieces, parallel_map(pull_back, pieces), strict=True
        ):
            rows = slice(8 * piece.start, 8 * piece.stop)
            gradient.features[:, rows] -= d_rows
            gradient.features[:, rows.start :] -= d_later
            gradient.scalars[:] -= d_scalars
            gradient.noise[rows] -= d_noise
        return gradient, solution

    def _pull_back(
        self, upper: np.ndarray, panels: np.ndarray, solutions: np.ndarray, piece: slice
    ) -> tuple[np.ndarray, ...]:
        """Differentiate minus the action through some rows of A, from their diagonal onwards."""
        features, scalars, _ = self._covariance
        rows, later = slice(8 * piece.start, 8 * piece.stop), slice(8 * piece.start, None)
        weights = np.empty((rows.stop - rows.start, solutions.shape[1] - rows.start))
        # The loop takes one solution. Several are added below.
        lone = solutions[0, later] if len(solutions) == 1 else np.zeros(weights.shape[1])
        shared_loops("panel_loops").slopes_by_entries(upper, panels[piece.start :], lone, weights)
        if len(solutions) > 1:
            down, across = (np.arange(length) // 8 for length in weights.shape)
            folding = np.heaviside(across - down[:, None], 0.5)
            weights = len(solutions) * weights + folding * (
                solutions[:, rows].T @ solutions[:, later]
            )
        sides = features[:, rows], features[:, later]
        weights = weights[: sides[0].shape[1]]
        return *rectangle_gradient(
            self._formula, *sides, scalars, weights
        ), weights.diagonal().copy()


def prepare_cholesky(formula: Formula) -> None:
    """Compile what the factor needs, so that worker processes do not each do it."""
    features, scalars = np.ones((formula.n_features, 8)), np.ones(formula.n_scalars)
    lower, panels, shared = np.ones(64), _packed(0, 1, 1), shared_loops("panel_loops")
    loops(formula).panels(features, column(scalars), lower, panels)
    shared.substitute(lower, lower, panels, 0, 1, True)
    shared.solve(lower, np.ones(8))
    shared.solve_transposed(lower, np.ones(8))
    shared.slopes_by_entries(lower, panels, np.ones(8), weights := np.empty((8, 8)))
    rectangle_gradient(formula, features, features, scalars, weights)
