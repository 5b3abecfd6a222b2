"""How a kernel's features follow from the points' places on a grid."""

from functools import cached_property

import numpy as np


class Lattice:
    """The points' whole-number coordinates, `nodes`, of shape (d, N).

    `slack` is how far a point may be from its node, in spacings along each axis.
    """

    def __init__(self, nodes: np.ndarray, slack: np.ndarray) -> None:
        self.nodes, self.slack = nodes, slack

    @cached_property
    def _regression(self) -> np.ndarray:
        return np.linalg.pinv(self.nodes - self.nodes[:, :1])

    def steps(self, values: np.ndarray) -> np.ndarray:
        """Fit how much each row of `values`, shape (F, N), grows along each axis; shape (F, d)."""
        return (values - values[:, :1]) @ self._regression

    @cached_property
    def _strides(self) -> tuple[np.ndarray, np.ndarray]:
        """The starts and ends of strides that join all points: one of each kind, shortest first."""
        order = np.lexsort(self.nodes)
        strides, first = np.unique(np.diff(self.nodes[:, order]), axis=1, return_index=True)
        first = first[np.argsort(np.abs(strides).sum(axis=0), kind="stable")]
        return order[first], order[first + 1]

    def angles(self, circling: np.ndarray) -> np.ndarray:
        """Fit the angle by which each complex row, shape (C, N), turns along each axis."""
        (starts, ends), d = self._strides, len(self.nodes)
        turned = np.angle(circling[:, ends] * circling[:, starts].conj())
        basis = _basis(np.vstack([self.nodes[:, ends] - self.nodes[:, starts], turned]), d)
        rough = np.angle(np.exp(1j * basis[d:] @ np.linalg.pinv(basis[:d])))
        # Over the whole grid, the rounding of a few strides would add up.
        unwound = circling * np.exp(-1j * (rough @ self.nodes))
        return rough + self.steps(np.angle(unwound * unwound[:, :1].conj()))


def _basis(columns: np.ndarray, n_axes: int) -> np.ndarray:
    """Reduce strides to at most one for each axis, by Euclid's algorithm; further rows go along.

    With gaps, no two points need be adjacent along an axis. Angles are known only up to whole
    turns, so strides may be combined only in whole multiples.
    """
    basis = []
    for axis in range(n_axes):
        while len(moving := np.flatnonzero(columns[axis])) > 1:
            shortest = moving[np.abs(columns[axis, moving]).argmin()]
            multiples = np.round(columns[axis] / columns[axis, shortest])
            multiples[shortest] = 0
            columns = columns - np.outer(columns[:, shortest], multiples)
        basis.append(columns[:, moving])
        columns = np.delete(columns, moving, axis=1)
    return np.hstack(basis)


class FeatureMap:
    """Features as a function of the node, fitted to those of a lattice's points.

    A step along an axis turns each pair in `circles` by a fixed angle, and adds a fixed amount to
    any other feature. `holds_at` says whether that is true.
    """

    def __init__(
        self, lattice: Lattice, features: np.ndarray, circles: tuple[tuple[int, int], ...]
    ) -> None:
        self._cos, self._sin = np.array(circles, dtype=int).reshape(-1, 2).T
        self._first_node, self._first = lattice.nodes[:, :1], features[:, :1]
        self._steps = lattice.steps(features)
        self._steps[self._cos] = self._steps[self._sin] = 0.0
        circling = self._as_complex(features)
        self._angles = lattice.angles(circling) if circles else np.empty((0, len(lattice.nodes)))
        self._radii = np.abs(circling[:, :1])
        speeds = np.abs(self._steps)
        # Whole turns within a spacing do not show in the angle, but their rounding does.
        speeds[self._cos] = speeds[self._sin] = np.maximum(self._radii * np.abs(self._angles), 1.0)
        self._tolerances = speeds @ lattice.slack

    def _as_complex(self, features: np.ndarray) -> np.ndarray:
        return features[self._cos] + 1j * features[self._sin]

    def _with_circles(self, features: np.ndarray, circling: np.ndarray) -> np.ndarray:
        features[self._cos], features[self._sin] = circling.real, circling.imag
        return features

    def holds_at(self, nodes: np.ndarray, features: np.ndarray) -> bool:
        offsets = nodes - self._first_node
        circling = self._as_complex(self._first) * np.exp(1j * (self._angles @ offsets))
        expected = self._with_circles(self._first + self._steps @ offsets, circling)
        return bool(np.all(np.abs(expected - features).max(axis=1) <= self._tolerances))

    def nodes_of(self, features: np.ndarray) -> np.ndarray:
        """Guess new points' nodes. Circles do not help, as they come back on themselves."""
        return self._first_node + np.round(np.linalg.pinv(self._steps) @ (features - self._first))

    def gaps(self, offsets: np.ndarray) -> np.ndarray:
        """Return a point's features less those of the points that lie `offsets` before it.

        Each circle is turned so that the point is at the angle zero, which changes no chord.
        """
        chords = -self._radii * np.expm1(-1j * (self._angles @ offsets))
        return self._with_circles(self._steps @ offsets, chords)

    def turned_to(self, features: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """Turn each point's slopes by `gaps` into slopes by its `features`."""
        directions = np.exp(1j * np.angle(self._as_complex(features)))
        return self._with_circles(slopes.copy(), directions * self._as_complex(slopes))
