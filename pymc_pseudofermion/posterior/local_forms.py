"""Unbiased estimates of ``bᵀA⁻¹b`` for very many b, from a few solves.

For any u, ``bᵀA⁻¹b = 2 bᵀu - uᵀAu + E[((b - Au)ᵀφ)²]`` with ``φ ~ N(0, A⁻¹)``. Here u is the best
vector among some smooth ones and the unit vectors of nearby points. The last term is then small,
and a few draws of φ, shared by all b, estimate it.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import LinAlgError, cholesky, solve_triangular
from scipy.spatial import cKDTree

from ..backends import rectangle
from ..errors import not_positive_definite
from ..geometry.tree import spatial_order
from ..linalg.solvers import VecchiaSolver
from ..runtime.threads import parallel_map
from .matrix import Matrix
from .queries import Queries

_CELL = 32
# Each cell takes this many of its nearest points, from all of them and from ever sparser subsets.
_NEAREST_OF_EVERY = {1: 128, 4: 48, 16: 48, 64: 32}
_SMOOTH_VECTORS = 64
_QUERIES_AT_ONCE = 2**16


class Cells(NamedTuple):
    """Each cell's nearby training points, and each query's cell.

    A query's neighbours do not depend on which other queries there are.
    """

    nearby: list[np.ndarray]
    of_query: np.ndarray

    @classmethod
    def around(cls, queries: Queries) -> "Cells":
        points, places = queries.places()
        order = spatial_order(points, _CELL)
        members = np.split(order, np.arange(_CELL, len(order), _CELL))
        centres = np.array([points[:, cell].mean(axis=1) for cell in members])
        found = []
        for stride, count in _NEAREST_OF_EVERY.items():
            subset = order[::stride]
            ranks = np.arange(min(count, len(subset))) + 1
            found.append(subset[cKDTree(points.T[subset]).query(centres, ranks)[1]])
        nearby = [np.union1d(*pair) for pair in zip(members, np.hstack(found), strict=True)]
        own_cell = np.argsort(order) // _CELL
        if places is points:
            return cls(nearby, own_cell)
        return cls(nearby, own_cell[cKDTree(points.T).query(places.T)[1]])


class LocalForms:
    """The estimator at one value of the hyperparameters. `normals` has shape (probes, N)."""

    def __init__(
        self, matrix: Matrix, solver: VecchiaSolver, landmarks: np.ndarray, normals: np.ndarray
    ) -> None:
        self._formula, self._covariance = matrix
        device, whitener = solver.device, solver.whitener
        features, scalars, _ = self._covariance
        # The smooth vectors span about A⁻¹ K[:, landmarks].
        centres = features[:, landmarks[:_SMOOTH_VECTORS] if len(landmarks) else [0]]
        whitened = whitener.forward(
            device.put(rectangle(self._formula, centres, features, scalars))
        )
        basis = np.ascontiguousarray(np.linalg.qr(device.get(whitened).T)[0].T)
        smooth = device.get(whitener.transposed(device.put(basis)))
        vectors = np.vstack([smooth, device.get(solver.draw_fields(device.put(normals)))])
        images = device.get(solver.product(device.put(vectors)))
        self._k = k = len(smooth)
        try:
            root = cholesky(vectors[:k] @ images[:k].T, lower=True)
        except (LinAlgError, ValueError):
            raise not_positive_definite() from None
        # The smooth vectors become orthonormal under A, and the fields orthogonal to them.
        for block in (vectors, images):
            block[:k] = solve_triangular(root, block[:k], lower=True)
        overlap = vectors[k:] @ images[:k].T
        for block in (vectors, images):
            block[k:] -= overlap @ block[:k]
        self._vectors, self._images = vectors, np.ascontiguousarray(images.T)

    def _in_cell(self, queries: Queries, job: tuple[np.ndarray, ...]) -> np.ndarray:
        nearby, chosen, products = job
        (features, scalars, noise), k = self._covariance, self._k
        near, images = features[:, nearby], self._images[nearby]
        matrix = rectangle(self._formula, near, near, scalars)
        # Without the smooth vectors' part the matrix can be singular. Any u keeps the identity.
        ridge = 1e-4 * noise[nearby] + 1e-12 * matrix.diagonal()
        matrix -= images[:, :k] @ images[:, :k].T
        matrix[np.diag_indices(len(nearby))] += noise[nearby] + ridge
        rhs = queries.entries(chosen, nearby).T - images[:, :k] @ products[:k]
        u = np.linalg.solve(matrix, rhs)
        known = (products[:k] ** 2).sum(axis=0) + (u * (rhs + ridge[:, None] * u)).sum(axis=0)
        return known + (products[k:] - images[:, k:].T @ u) ** 2

    def __call__(self, queries: Queries, cells: Cells) -> np.ndarray:
        """Return one independent estimate for each probe, shape (probes, count)."""
        estimates = np.empty((len(self._vectors) - self._k, queries.count))
        order = np.argsort(cells.of_query, kind="stable")
        # Each batch costs a pass over the training points, so there are few batches.
        batch = max(_QUERIES_AT_ONCE, self._vectors.shape[1])
        for chosen in np.split(order, np.arange(batch, len(order), batch)):
            products, cell = queries.dot(self._vectors, chosen), cells.of_query[chosen]
            starts = np.union1d(np.flatnonzero(np.diff(cell)) + 1, np.arange(0, len(cell), 2048))
            jobs = [
                (cells.nearby[cell[start]], chosen[start:stop], products[:, start:stop])
                for start, stop in zip(starts, [*starts[1:], len(cell)], strict=True)
            ]
            estimates[:, chosen] = np.hstack(parallel_map(partial(self._in_cell, queries), jobs))
        return estimates
