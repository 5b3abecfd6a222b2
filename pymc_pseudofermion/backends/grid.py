"""Stationary kernels on a regular grid, which may have gaps: products by FFT."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft

from ..formula import Formula
from ..formula.arrays import evaluate
from ..runtime.memory import require_memory
from ..runtime.threads import parallel_map
from .base import Backend, Block, KernelValues
from .simd.backend import SimdOperator, rectangle

# The distance from its node, in spacings, up to which a point counts as rounded in float64.
_ON_NODE = 1e-8
# Beyond this many nodes for each point, the grid is mostly gaps.
_MOST_NODES_PER_POINT = 1000


def _nodes(points: np.ndarray) -> np.ndarray:
    """Return the whole-number coordinates, shape (d, N), of points of shape (N, d)."""
    rows = []
    for index, column in enumerate((points - points.min(axis=0)).T):
        gaps = np.diff(np.unique(column))
        gaps = gaps[gaps > 1e-12 * column.max()]
        count = np.round(gaps / gaps.min()).sum() if len(gaps) else 0.0
        exact = column * (count / column.max()) if count else column
        if np.abs(exact - np.round(exact)).max() > _ON_NODE:
            raise ValueError(
                f"backend='grid' needs X on a regular grid, but column {index} is not evenly "
                "spaced. If its values are rounded, use `np.round((x - x.min()) / spacing)`; "
                "otherwise use backend='auto'."
            )
        rows.append(np.round(exact))
    if not _is_compact(np.array(rows)):
        raise ValueError(
            f"backend='grid' needs X on a regular grid with at most {_MOST_NODES_PER_POINT} nodes "
            "for each point. Use backend='auto'."
        )
    return np.array(rows, dtype=np.int64)


def _is_compact(nodes: np.ndarray) -> bool:
    return bool(np.prod(np.ptp(nodes, axis=1) + 1.0) <= _MOST_NODES_PER_POINT * nodes.shape[1])


def _reads_differences_only(formula: Formula) -> bool:
    steps = formula.value.steps
    for step in steps:
        points = sorted(
            (steps[arg].op, steps[arg].value)
            for arg in step.args
            if steps[arg].op in ("left", "right")
        )
        if points and (step.op, points) != ("sub", [(s, points[0][1]) for s in ("left", "right")]):
            return False
    return True


class _Torus:
    """A periodic grid, so large that no difference of two of `nodes` wraps round."""

    def __init__(self, nodes: np.ndarray) -> None:
        nodes = nodes - nodes.min(axis=1, keepdims=True)
        self._box = tuple(nodes.max(axis=1) + 1)
        self.shape = tuple(fft.next_fast_len(int(2 * size - 1), real=True) for size in self._box)
        self.size = math.prod(self.shape)
        self.places = np.ravel_multi_index(tuple(nodes), self._box)

    def offsets(self) -> np.ndarray:
        """Return the difference that each place stands for, shape (d, size)."""
        axes = [fft.ifftshift(np.arange(size) - size // 2) for size in self.shape]
        return np.array(np.meshgrid(*axes, indexing="ij"), dtype=float).reshape(len(axes), -1)

    def spectrum(self, table: np.ndarray) -> np.ndarray:
        return fft.rfftn(np.broadcast_to(table, self.size).reshape(self.shape))

    def convolve(self, spectrum: np.ndarray, block: np.ndarray, targets: slice) -> np.ndarray:
        """Spread each row of `block` on the first nodes, and read the result at `targets`."""
        sources, last = self.places[: block.shape[1]], len(self.shape) - 1

        def one(vector: np.ndarray) -> np.ndarray:
            image = np.bincount(sources, vector, math.prod(self._box)).reshape(self._box)
            # Axis by axis, so that rows of padding are never transformed.
            image = fft.rfft(image, self.shape[last])
            for axis in range(last):
                image = fft.fft(image, self.shape[axis], axis, overwrite_x=True)
            image *= spectrum
            for axis in range(last):
                image = fft.ifft(image, axis=axis, overwrite_x=True)
                image = image[(slice(None),) * axis + (slice(self._box[axis]),)]
            return fft.irfft(image, self.shape[last])[..., : self._box[last]].take(
                self.places[targets]
            )

        return np.array(parallel_map(one, list(block)))


class GridOperator(SimdOperator):
    def __init__(self, formula: Formula, covariance: KernelValues, backend: "GridBackend") -> None:
        super().__init__(formula, covariance, keep_bytes=0)
        self._backend, features = backend, covariance.features
        if features.shape[1] == backend.nodes.shape[1] and _reads_differences_only(formula):
            #: The features are ``origin + steps @ nodes``.
            self._steps = (features - features[:, :1]) @ backend.regression
            self._origin = features[:, :1] - self._steps @ backend.nodes[:, :1]
            if self._lie_on(features, backend.nodes):
                return
        raise ValueError(
            "backend='grid' needs the X that the model was built with, and a kernel of x - x′ "
            "alone: sums and products of stationary kernels that are not periodic, on X or on a "
            "linear warp of it. Use backend='auto' for anything else."
        )

    def _lie_on(self, features: np.ndarray, nodes: np.ndarray) -> bool:
        errors = np.abs(self._origin + self._steps @ nodes - features).max(axis=1)
        return bool(np.all(errors <= 10 * _ON_NODE * np.abs(self._steps).sum(axis=1)))

    def _kernel_spectrum(self, torus: _Torus, offsets: np.ndarray) -> np.ndarray:
        centre, scalars = np.zeros_like(self._origin), self.covariance.scalars
        table = rectangle(self.formula, centre, self._steps @ offsets, scalars)[0]
        return torus.spectrum(table).real.copy()

    @cached_property
    def _spectrum(self) -> np.ndarray:
        return self._kernel_spectrum(self._backend.torus, self._backend.offsets)

    def product(self, block: Block) -> Block:
        image = self._backend.torus.convolve(self._spectrum, block, slice(None))
        return image + self.covariance.noise * block

    def cross_product(self, features: np.ndarray, block: Block) -> Block:
        new = np.round(np.linalg.pinv(self._steps) @ (features - self._origin))
        nodes = np.concatenate([self._backend.nodes, new], axis=1)
        if not (self._lie_on(features, new) and _is_compact(nodes)):
            return super().cross_product(features, block)
        torus = _Torus(nodes.astype(np.int64))
        spectrum = self._kernel_spectrum(torus, torus.offsets())
        return torus.convolve(spectrum, block, slice(block.shape[1], None))

    def _kernel_form(
        self, vectors: np.ndarray, weights: np.ndarray
    ) -> tuple[float, np.ndarray, np.ndarray]:
        torus, count = self._backend.torus, self.formula.n_features
        gaps, scalars = self._steps @ self._backend.offsets, [*self.covariance.scalars, 1.0]
        tables = np.empty((1 + count + self.formula.n_scalars, torus.size))
        for start in range(0, torus.size, 2**13):
            part = slice(start, start + 2**13)
            outputs = evaluate(self.formula.gradient, gaps[:, part], np.zeros(count), scalars)
            del outputs[1 + count : 1 + 2 * count]
            for table, output in zip(tables, outputs, strict=True):
                table[part] = output
        images = (torus.convolve(torus.spectrum(table), vectors, slice(None)) for table in tables)
        rows = np.array([weights @ (vectors * image) for image in images])
        # A point is on the left in its row and on the right in its column.
        return float(rows[0].sum()), 2 * rows[1 : 1 + count], rows[1 + count :].sum(axis=1)


@dataclass(frozen=True, eq=False)
class GridBackend(Backend):
    """Multiplies by FFT. `nodes`, shape (d, N), are the points' places on the grid; see `on`."""

    nodes: np.ndarray

    @cached_property
    def torus(self) -> _Torus:
        return _Torus(self.nodes)

    @cached_property
    def offsets(self) -> np.ndarray:
        return self.torus.offsets()

    @cached_property
    def regression(self) -> np.ndarray:
        """Maps features, less the first point's, to their steps along each axis; shape (N, d)."""
        return np.linalg.pinv(self.nodes - self.nodes[:, :1])

    def on(self, points: np.ndarray | None) -> Backend:
        if points is None:
            raise ValueError("backend='grid' needs an X that is not random. Use backend='auto'.")
        backend = GridBackend(_nodes(points))
        task = f"A grid of {backend.torus.size:,} nodes, with its padding,"
        require_memory(200 * backend.torus.size, task, "Use backend='auto'.")
        return backend

    def operator(self, formula: Formula, covariance: KernelValues) -> GridOperator:
        return GridOperator(formula, covariance, self)

    def product_cost(self, formula: Formula, n_points: int) -> float:
        return 50 * self.torus.size * math.log2(2 * self.torus.size)

    def prepare(self, formula: Formula) -> None:
        """Do nothing: the preconditioner compiles all that is needed."""
