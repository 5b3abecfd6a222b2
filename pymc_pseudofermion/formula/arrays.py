"""Formulas evaluated with NumPy: slow, and independent of all generated code."""

from collections.abc import Callable, Iterator

import numpy as np

from . import Formula, Program, interpret
from .expression import Leaves

OPERATIONS: dict[str, Callable] = {
    "const": np.float64,
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "neg": np.negative,
    "exp": np.exp,
    "decay": lambda x: np.exp(-x),
    "log": np.log,
    "sqrt": np.sqrt,
    "sin": np.sin,
    "cos": np.cos,
    "atan": np.arctan,
    "round": np.rint,
    "where": lambda condition, a, b: np.where(condition >= 0, a, b),
}

# Every step of a program keeps a temporary of this many entries.
_BLOCK_ENTRIES = 2**13


def evaluate(program: Program, left: Leaves, right: Leaves, scalars: Leaves) -> list[np.ndarray]:
    """Run `program` on features that broadcast against each other."""
    return interpret(program, OPERATIONS, left, right, scalars)


def _row_blocks(n_rows: int, n_columns: int) -> Iterator[slice]:
    height = max(1, _BLOCK_ENTRIES // n_columns)
    return (slice(start, start + height) for start in range(0, n_rows, height))


def kernel_matrix(
    formula: Formula, left: np.ndarray, right: np.ndarray, scalars: np.ndarray
) -> np.ndarray:
    """Return the (M, N) matrix between features of shapes (F, M) and (F, N)."""
    matrix = np.empty((left.shape[1], right.shape[1]))
    for rows in _row_blocks(*matrix.shape):
        [matrix[rows]] = evaluate(formula.value, left[:, rows, None], right, scalars)
    return matrix


def kernel_diagonal(formula: Formula, features: np.ndarray, scalars: np.ndarray) -> np.ndarray:
    """Return each point's variance, shape (N,)."""
    [diagonal] = evaluate(formula.value, features, features, scalars)
    return np.broadcast_to(diagonal, features.shape[1])


def check_symmetry(formula: Formula, features: np.ndarray, scalars: np.ndarray) -> None:
    """Try a user's formula on a few points. Backends would silently use half of its matrix."""
    if formula.mirrored:
        return
    some = features[:, :: max(1, features.shape[1] // 16)]
    with np.errstate(all="ignore"):
        matrix = kernel_matrix(formula, some, some, scalars)
        if np.abs(matrix - matrix.T).max() > 1e-6 * np.abs(matrix).max():
            raise ValueError(
                "The kernel is not symmetric. A PairKernel's formula must give the same value "
                "when its two points are swapped."
            )


def weighted_sum(
    formula: Formula, features: np.ndarray, scalars: np.ndarray, weights: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray]:
    """Return ``Σ_ij weights_ij K_ij`` and its gradients by features and by scalars."""
    n_features = formula.n_features
    total, d_features, d_scalars = 0.0, np.zeros(features.shape), np.zeros(scalars.shape)
    for rows in _row_blocks(*weights.shape):
        outputs = evaluate(
            formula.gradient, features[:, rows, None], features, [*scalars, weights[rows]]
        )
        value, *slopes = np.broadcast_arrays(*outputs)
        total += value.sum()
        for index in range(n_features):
            d_features[index, rows] += slopes[index].sum(axis=1)
            d_features[index] += slopes[n_features + index].sum(axis=0)
        d_scalars += [slope.sum() for slope in slopes[2 * n_features :]]
    return total, d_features, d_scalars
