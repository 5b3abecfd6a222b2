"""Stationary kernels on a regular grid, which may have gaps: products by FFT."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..formula import Formula
from ..formula.arrays import evaluate
from ..linalg.operators import Block
from ..runtime.memory import require_memory
from ..systems import KernelValues, Operator
from .base import Backend, Plan, Problem, Unsuitable
from .lattice import FeatureMap, Lattice
from .simd.backend import NumbaBackend
from .simd.products import SimdOperator, rectangle
from .torus import Torus

# The distance from its node, in spacings, up to which a point counts as rounded in float64.
_ON_NODE = 1e-8
# Beyond this many nodes for each point, the grid is mostly gaps.
_MOST_NODES_PER_POINT = 1000
# Unasked, the grid moves no point by more than this share of its extent, which is rounding.
_UNASKED_ERROR = 1e-13
# The tables and spectra of a gradient, for each node of the padded grid.
_BYTES_PER_NODE = 200
# Unasked, the grid takes no more memory than the chain itself needs for each point.
_UNASKED_BYTES_PER_POINT = 13_000
# What FFTs cost at any size, and beyond their count, in benchmarks/small_problems.py.
_OVERHEAD, _MARGIN = 2e6, 1.5


def _nodes(points: np.ndarray) -> np.ndarray:
    """Return the whole-number coordinates, shape (d, N), of points of shape (N, d)."""
    rows = []
    for index, column in enumerate((points - points.min(axis=0)).T):
        gaps = np.diff(np.unique(column))
        gaps = gaps[gaps > 1e-12 * column.max()]
        count = np.round(gaps / gaps.min()).sum() if len(gaps) else 0.0
        exact = column * (count / column.max()) if count else column
        if np.abs(exact - np.round(exact)).max() > _ON_NODE:
            raise Unsuitable(
                f"backend='grid' needs X on a regular grid, but column {index} is not evenly "
                "spaced. If its values are rounded, use `np.round((x - x.min()) / spacing)`; "
                "otherwise use backend='auto'."
            )
        rows.append(np.round(exact))
    # A constant column needs no axis, and NumPy limits their number.
    rows = [row for row in rows if row.any()] or rows[:1]
    if not _is_compact(np.array(rows)):
        raise Unsuitable(
            f"backend='grid' needs X on a regular grid with at most {_MOST_NODES_PER_POINT} nodes "
            "for each point. Use backend='auto'."
        )
    return np.array(rows, dtype=np.int64)


def _is_compact(nodes: np.ndarray) -> bool:
    box = math.prod((np.ptp(nodes, axis=1) + 1.0).tolist())
    return bool(box <= _MOST_NODES_PER_POINT * nodes.shape[1])


def _fft_cost(torus: Torus) -> float:
    return 50 * torus.size * math.log2(2 * torus.size)


def _wins(torus: Torus, n_points: int, direct_cost: float) -> bool:
    """Say whether FFTs are to be used unasked."""
    fits = _BYTES_PER_NODE * torus.size <= _UNASKED_BYTES_PER_POINT * n_points
    return fits and _OVERHEAD + _MARGIN * _fft_cost(torus) < direct_cost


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


class GridOperator(SimdOperator):
    """Raises `Unsuitable` unless a `FeatureMap` holds at every point."""

    def __init__(self, plan: "GridPlan", covariance: KernelValues) -> None:
        super().__init__(plan.formula, covariance)
        self._plan, features = plan, covariance.features
        is_same_size = features.shape[1] == plan.lattice.nodes.shape[1]
        if is_same_size and _reads_differences_only(plan.formula):
            self._map = FeatureMap(plan.lattice, features, plan.formula.circles)
            if self._map.holds_at(plan.lattice.nodes, features):
                return
        raise Unsuitable(
            "backend='grid' needs a kernel of x - x′ alone: sums and products of stationary and "
            "periodic kernels, on X or on a linear warp of it. Use backend='auto' for anything "
            "else."
        )

    def _kernel_spectrum(self, torus: Torus, offsets: np.ndarray) -> np.ndarray | None:
        """Return None if the kernel is not valid at all offsets, though it may be at the data's."""
        centre, scalars = np.zeros((self.formula.n_features, 1)), self.covariance.scalars
        table = rectangle(self.formula, centre, self._map.gaps(offsets), scalars)[0]
        # The first offset is zero, where a valid kernel is largest.
        is_valid = np.abs(table).max() <= 2 * table[0]
        return torus.spectrum(table).real.copy() if is_valid else None

    @cached_property
    def _spectrum(self) -> np.ndarray | None:
        return self._kernel_spectrum(self._plan.torus, self._plan.offsets)

    def product(self, block: Block) -> Block:
        if self._spectrum is None:
            return super().product(block)
        image = self._plan.torus.convolve(self._spectrum, block, slice(None))
        return image + self.covariance.noise * block

    def cross_product(self, features: np.ndarray, block: Block) -> Block:
        new = self._map.nodes_of(features)
        nodes = np.concatenate([self._plan.lattice.nodes, new], axis=1)
        if not (self._map.holds_at(new, features) and _is_compact(nodes)):
            return super().cross_product(features, block)
        torus = Torus(nodes.astype(np.int64))
        direct_cost = new.shape[1] * self._plan.n_points * self.formula.cost
        if not (self._plan.is_asked_for or _wins(torus, nodes.shape[1], direct_cost)):
            return super().cross_product(features, block)
        if (spectrum := self._kernel_spectrum(torus, torus.offsets())) is None:
            return super().cross_product(features, block)
        return torus.convolve(spectrum, block, slice(block.shape[1], None))

    def kernel_form(
        self, vectors: np.ndarray, weights: np.ndarray
    ) -> tuple[float, np.ndarray, np.ndarray]:
        if self._spectrum is None:
            return super().kernel_form(vectors, weights)
        torus, count = self._plan.torus, self.formula.n_features
        gaps, scalars = self._map.gaps(self._plan.offsets), [*self.covariance.scalars, 1.0]
        tables = np.empty((1 + count + self.formula.n_scalars, torus.size))
        for start in range(0, torus.size, 2**13):
            part = slice(start, start + 2**13)
            outputs = evaluate(self.formula.gradient, gaps[:, part], np.zeros(count), scalars)
            del outputs[1 + count : 1 + 2 * count]
            for table, output in zip(tables, outputs, strict=True):
                table[part] = output
        images = (torus.convolve(torus.spectrum(table), vectors, slice(None)) for table in tables)
        rows = np.array([weights @ (vectors * image) for image in images])
        slopes = self._map.turned_to(self.covariance.features, rows[1 : 1 + count])
        # A point is on the left in its row and on the right in its column.
        return float(rows[0].sum()), 2 * slopes, rows[1 + count :].sum(axis=1)


class GridPlan(Plan):
    """Keeps the points' places on the grid.

    Unless the user asked for the grid, a θ whose features leave it gets the direct product.
    """

    def __init__(self, problem: Problem, is_asked_for: bool) -> None:
        super().__init__(problem)
        if problem.points is None:
            raise Unsuitable("backend='grid' needs an X that is not random. Use backend='auto'.")
        nodes, self.is_asked_for = _nodes(problem.points), is_asked_for
        self.torus = Torus(nodes)
        share = np.inf if is_asked_for else _UNASKED_ERROR
        self.lattice = Lattice(nodes, np.minimum(10 * _ON_NODE, share * (1 + nodes.max(axis=1))))
        if problem.covariance is not None:
            GridOperator(self, problem.covariance)

    @cached_property
    def offsets(self) -> np.ndarray:
        return self.torus.offsets()

    def operator(self, covariance: KernelValues) -> Operator:
        try:
            return GridOperator(self, covariance)
        except Unsuitable:
            if self.is_asked_for:
                raise
            return NumbaBackend().plan(self.problem).operator(covariance)

    @property
    def product_cost(self) -> float:
        return _fft_cost(self.torus)

    @property
    def memory(self) -> float:
        return _BYTES_PER_NODE * self.torus.size


@dataclass(frozen=True)
class GridBackend(Backend):
    """Multiplies by FFT."""

    def plan(self, problem: Problem) -> Plan:
        plan = GridPlan(problem, is_asked_for=True)
        task = f"A grid of {plan.torus.size:,} nodes, with its padding,"
        require_memory(plan.memory, task, "Use backend='auto'.")
        return plan

    @classmethod
    def offer(cls, problem: Problem) -> Plan | None:
        direct_cost = NumbaBackend().plan(problem).product_cost
        if direct_cost <= _OVERHEAD or not _reads_differences_only(problem.formula):
            return None
        try:
            plan = GridPlan(problem, is_asked_for=False)
        except Unsuitable:
            return None
        return plan if _wins(plan.torus, problem.n_points, direct_cost) else None
