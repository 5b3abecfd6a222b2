"""Unbiased estimates of ``bᵀA⁻¹b`` for very many b, from a few solves.

For any u, ``bᵀA⁻¹b = 2 bᵀu - uᵀAu + E[((b - Au)ᵀφ)²]`` with ``φ ~ N(0, A⁻¹)``. Here u is the best
vector among some smooth ones and those of nearby points, or of their groups. The last term is then
small, and a few draws of φ, shared by all b, estimate it.
"""

from functools import partial
from itertools import combinations_with_replacement

import numpy as np
from scipy.linalg import LinAlgError, cholesky, solve_triangular

from ..backends import rectangle
from ..errors import not_positive_definite
from ..linalg.solvers import Solving
from ..runtime.threads import parallel_map
from ..systems import IterativeSystem
from .cells import Cells, averages
from .queries import Queries

_QUERIES_AT_ONCE = 2**16


class LocalForms:
    """The estimator at one value of the hyperparameters. `normals` has shape (probes, N)."""

    def __init__(
        self, system: IterativeSystem, solving: Solving, normals: np.ndarray, n_smooth: int = 64
    ) -> None:
        self._formula, self._covariance = system.formula, system.covariance
        solver, landmarks = system.solver(solving), system.pattern.landmarks
        device, whitener = solver.device, solver.whitener
        features, scalars, _ = self._covariance
        # The smooth vectors span about A⁻¹ K[:, landmarks].
        centres = features[:, landmarks[:n_smooth] if len(landmarks) else [0]]
        whitened = whitener.forward(
            device.put(rectangle(self._formula, centres, features, scalars))
        )
        basis = np.ascontiguousarray(np.linalg.qr(device.get(whitened).T)[0].T)
        smooth = device.get(whitener.transposed(device.put(basis)))
        vectors = np.vstack([smooth, device.get(solver.draw_pseudofermions(device.put(normals)))])
        images = device.get(solver.product(device.put(vectors)))
        self._k = k = len(smooth)
        try:
            root = cholesky(vectors[:k] @ images[:k].T, lower=True)
        except (LinAlgError, ValueError):
            raise not_positive_definite() from None
        # The smooth vectors become orthonormal under A, and the probes orthogonal to them.
        for block in (vectors, images):
            block[:k] = solve_triangular(root, block[:k], lower=True)
        overlap = vectors[k:] @ images[:k].T
        for block in (vectors, images):
            block[k:] -= overlap @ block[:k]
        self._vectors, self._images = vectors, np.ascontiguousarray(images.T)

    def _between(self, groups: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return the function's covariance between the groups' averages."""
        features, scalars, _ = self._covariance
        members = [features[:, column] for column in groups.T]
        half = np.zeros((len(groups), len(groups)))
        for i, j in combinations_with_replacement(range(len(members)), 2):
            block = rectangle(self._formula, members[i], members[j], scalars)
            block *= np.outer(weights[:, i], weights[:, j] / (2 if i == j else 1))
            half += block
        return half + half.T

    def _in_cell(self, queries: Queries, job: tuple[np.ndarray, ...]) -> np.ndarray:
        (groups, chosen, products), k = job, self._k
        precisions = 1 / self._covariance.noise[groups]
        noise = 1 / precisions.sum(axis=1)
        weights, nearby = precisions * noise[:, None], groups.ravel()
        matrix, images = self._between(groups, weights), averages(self._images[nearby], weights)
        # Without the smooth vectors' part the matrix can be singular. Any u keeps the identity.
        ridge = 1e-4 * noise + 1e-12 * matrix.diagonal()
        matrix -= images[:, :k] @ images[:, :k].T
        matrix[np.diag_indices(len(groups))] += noise + ridge
        rhs = averages(queries.entries(chosen, nearby).T, weights) - images[:, :k] @ products[:k]
        u = np.linalg.solve(matrix, rhs)
        known = (products[:k] ** 2).sum(axis=0) + (u * (rhs + ridge[:, None] * u)).sum(axis=0)
        return np.vstack([known, ((products[k:] - images[:, k:].T @ u) ** 2).sum(axis=0)])

    def __call__(self, queries: Queries, cells: Cells) -> np.ndarray:
        """Return the known part, and the sum over the probes of the rest: shape (2, count)."""
        parts = np.empty((2, queries.count))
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
            parts[:, chosen] = np.hstack(parallel_map(partial(self._in_cell, queries), jobs))
        return parts
