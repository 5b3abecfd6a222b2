"""Whether a check of all rows at some θ also speaks for another θ.

It does if the same points are linked at both, only more or less strongly. A narrow bump that moves
with θ links ever new ones, which no sample of rows need meet.
"""

from collections.abc import Sequence

import numpy as np

from ...formula import Formula
from ...systems import KernelValues

# A link that was lost is wrong by orders of magnitude, so its factors may grow so many times.
_MOST_GROWTH = 10.0
# A distance may shrink to this share, and beyond that a point may move by so many length scales.
_LEAST_STRETCH, _MOST_SHIFT = 0.67, 0.25


def _deciding(formula: Formula) -> tuple[set[int], set[int]]:
    """Return the features, and the scalars, that are more than factors and summands of k."""
    steps, inner = formula.value.steps, set[int]()
    for index, (op, args, _) in reversed(list(enumerate(steps))):
        if index in inner or op not in ("add", "sub", "mul", "neg", "div", "where"):
            inner.update(args)
        elif op in ("div", "where"):
            inner.add(args[op == "div"])
    features, scalars = (
        {int(steps[index].value) for index in inner if steps[index].op in ops}
        for ops in (("left", "right"), ("scalar",))
    )
    return features, scalars


class Links:
    """Those of the `covariances`, of which the first is the centre, and any near enough."""

    def __init__(self, formula: Formula, covariances: Sequence[KernelValues]) -> None:
        self._centre, (features, scalars) = covariances[0], _deciding(formula)
        self._distances = sorted(features & set(formula.geometry))
        self._fixed = sorted(features - set(formula.geometry)), sorted(scalars)
        self._factors = (
            sorted(set(range(formula.n_features)) - features),
            sorted(set(range(formula.n_scalars)) - scalars),
        )
        stretches = np.array([self._stretches(x)[0] for x in covariances])
        # A term can vanish at the centre, as a squared coefficient does. Links are most where
        # distances are least.
        chosen = sorted({0, min(1, len(covariances) - 1), *stretches.argmin(axis=0).tolist()})
        #: Those whose rows must all be checked.
        self.checked = [covariances[index] for index in chosen]
        self._least = stretches[chosen].min(axis=0)
        self._largest = [
            np.max([np.abs(x[part][rows]) for x in self.checked], axis=0)
            for part, rows in enumerate(self._factors)
        ]

    def _stretches(self, covariance: KernelValues) -> tuple[np.ndarray, float]:
        """Return each coordinate's multiple of the centre's, and the largest miss of that."""
        then, now = (x.features[self._distances] for x in (self._centre, covariance))
        then, now = (x - x.mean(axis=1, keepdims=True) for x in (then, now))
        squares = (then * then).sum(axis=1)
        stretches = np.divide(
            (then * now).sum(axis=1), squares, np.ones(len(then)), where=squares > 0
        )
        return np.abs(stretches), float(np.abs(now - stretches[:, None] * then).max(initial=0))

    def cover(self, covariance: KernelValues) -> bool:
        """Say whether no points are linked here that are not in the matrices that were checked."""
        stretches, shift = self._stretches(covariance)
        for part, (fixed, factors) in enumerate(zip(self._fixed, self._factors, strict=True)):
            if not np.array_equal(covariance[part][fixed], self._centre[part][fixed]):
                return False
            if not np.all(np.abs(covariance[part][factors]) <= _MOST_GROWTH * self._largest[part]):
                return False
        return shift <= _MOST_SHIFT and bool(np.all(stretches >= _LEAST_STRETCH * self._least))
