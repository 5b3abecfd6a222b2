"""Counted work, in the unit of `Plan`. The constants are fitted to benchmarks/hierarchical.py."""

import numpy as np
from scipy.sparse import csr_array

from ...formula import Formula
from ..base import direct_cost

#: The tree, the pairs and the exact rows.
FIT_PER_POINT = 40_000.0
#: Less work than this does not repay handing it to a thread.
SMALLEST_BATCH, SMALLEST_RUN = 2e8, 5e7
# A fit serves about so many products: the check's, and those of one solve.
_PRODUCTS_PER_FIT = 7
_MOST_PIECES = 64


def fit_cost(formula: Formula, n_candidates: np.ndarray, n_samples: np.ndarray) -> np.ndarray:
    """Return each node's cost, if it keeps about half of its candidates."""
    return n_samples * (n_candidates * 1.5 * formula.cost + 1000) + 3.0 * (n_candidates + 8) ** 3


def strip_entries(pairs: csr_array, counts: np.ndarray) -> np.ndarray:
    """Count the entries in each unit's strip."""
    is_leaf = np.arange(len(counts)) % 2 == 0
    return counts * (pairs @ counts + is_leaf * counts)


def product_cost(formula: Formula, pairs: csr_array, counts: np.ndarray, stored: int) -> float:
    """Return the cost of a product, with so many coefficients in its sweeps."""
    entries = strip_entries(pairs, counts).sum()
    return float(entries * (formula.cost + 10) + 100 * stored + 1000 * counts.sum())


def with_share_of_fit(product: float, fit: float) -> float:
    return product + fit / _PRODUCTS_PER_FIT


def even_cuts(work: np.ndarray, smallest: float) -> np.ndarray:
    """Return where to cut a list into a power of two of pieces of about equal work, none empty."""
    count = 2 ** int(np.log2(np.clip(work.sum() / smallest, 1, _MOST_PIECES)))
    cuts = np.unique(np.searchsorted(work.cumsum(), work.sum() * np.arange(1, count) / count) + 1)
    return cuts[cuts < len(work)]


def least_cost(formula: Formula, n: int) -> float:
    """Return the cost of a product, with its share of the fit, that few kernels stay below."""
    return n * (300 * (formula.cost + 10) + 15_000.0) + 2e7


def usual_cost(formula: Formula, n: int) -> float:
    """Return that cost for a rough kernel in a plane."""
    return 2.5 * least_cost(formula, n)


def union_wins(formula: Formula, n: int, m: int, n_vectors: int, in_full: bool) -> bool:
    """Say whether to compress the matrix of n points and m new ones, for one cross product.

    With `in_full`, all of its rows must be checked.
    """
    compressed = (_PRODUCTS_PER_FIT + n_vectors / 6) * usual_cost(formula, n + m)
    compressed += in_full * direct_cost(formula, n + m)
    return compressed < n * m * (1.5 * formula.cost + 2 * n_vectors)
