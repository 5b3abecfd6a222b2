"""Comparing a GPU's results with NumPy's, on some of a problem's own points."""

from collections.abc import Callable

import numpy as np

from ...formula import Formula
from ...formula.arrays import kernel_matrix, weighted_sum
from ...systems import KernelValues, Operator

# Near one another, and from all over. Together they fill more than one of CUDA's blocks.
_NEAR, _SPREAD = 150, 151
# One block for each width that KeOps compiles: that of a draw's solves, and that of prediction's.
_HEIGHTS = (2, 5)
_AGREEMENT = 1e-7

OperatorAt = Callable[[KernelValues], Operator]


def _excerpt(formula: Formula, covariance: KernelValues) -> KernelValues:
    features, scalars, noise = covariance
    places = features[list(formula.geometry)]
    near = np.argsort(((places - places[:, :1]) ** 2).sum(axis=0))[:_NEAR]
    rows = np.union1d(near, np.linspace(0, len(noise) - 1, _SPREAD).astype(int))
    # Without noise, which could hide an error in a faint kernel.
    return KernelValues(features[:, rows], scalars, np.zeros(len(rows)))


def _require_close(name: str, found: np.ndarray | float, expected: np.ndarray | float) -> None:
    if not np.abs(found - expected).max() <= _AGREEMENT * np.abs(expected).max():
        raise RuntimeError(f"A trial {name} came out wrong.")


def try_products(operator_at: OperatorAt, formula: Formula, covariance: KernelValues) -> None:
    """Raise an error unless products, and those with new points, come out right."""
    features, scalars, noise = some = _excerpt(formula, covariance)
    operator, matrix = operator_at(some), kernel_matrix(formula, features, features, scalars)
    put, get = operator.device.put, operator.device.get
    for height in _HEIGHTS:
        block = np.random.default_rng(0).standard_normal((height, len(noise)))
        _require_close("product", get(operator.product(put(block))), block @ matrix)
        crossed = get(operator.cross_product(features[:, ::-3], put(block)))
        _require_close("product with new points", crossed, block @ matrix[:, ::-3])


def try_forces(operator_at: OperatorAt, formula: Formula, covariance: KernelValues) -> None:
    """Raise an error unless a quadratic form and its gradient come out right."""
    features, scalars, noise = some = _excerpt(formula, covariance)
    vectors = np.random.default_rng(0).standard_normal((2, len(noise)))
    found = operator_at(some).kernel_form(vectors, np.ones(2))
    expected = weighted_sum(formula, features, scalars, vectors.T @ vectors)
    _require_close("gradient", *(np.hstack([np.ravel(x) for x in y]) for y in (found, expected)))
