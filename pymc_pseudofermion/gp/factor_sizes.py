"""The numbers of landmarks and of neighbours that a factor may have."""

from typing import NamedTuple

from ..geometry.pattern import FactorSize

_LANDMARKS = (0, 32, 64, 128, 192, 256, 384, 512, 768)
_NEIGHBORS = (3, 7, 11, 15, 23, 31, 47, 63)
# A gradient holds about four arrays of N × k numbers, and a chain one more.
_MOST_LOW_RANK_ENTRIES = 2.6e7
# At any N there may be so many, which take about as much memory as the rest of a chain.
_ALWAYS_AFFORDABLE = 64


class Ladders(NamedTuple):
    """The sizes to choose from."""

    landmarks: list[int]
    neighbors: list[int]

    @classmethod
    def for_points(
        cls, n: int, n_landmarks: int | None = None, n_neighbors: int | None = None
    ) -> "Ladders":
        """List them for n points. A number that is given is the only one, if it is possible."""
        most = min(n / 2, max(_ALWAYS_AFFORDABLE, _MOST_LOW_RANK_ENTRIES / n))
        landmarks = [k for k in _LANDMARKS if k <= most]
        neighbors = sorted({min(m, n - 1) for m in _NEIGHBORS})
        return cls(
            landmarks if n_landmarks is None else [min(n_landmarks, n)],
            neighbors if n_neighbors is None else [min(n_neighbors, n - 1)],
        )

    def nearest(self, wanted: FactorSize) -> FactorSize:
        k, m = (
            min(ladder, key=lambda rung: abs(rung - guess))
            for ladder, guess in zip(self, wanted, strict=True)
        )
        return FactorSize(k, m)

    def moved(self, size: FactorSize, by: tuple[int, int]) -> FactorSize:
        """Move `by` rungs along each ladder, as far as it reaches."""
        k, m = (
            ladder[min(max(ladder.index(rung) + rungs, 0), len(ladder) - 1)]
            for ladder, rung, rungs in zip(self, size, by, strict=True)
        )
        return FactorSize(k, m)
