"""The one loop over posterior draws, which prediction, joint draws, LOO and folds all use."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from ..bridge.aliases import Point
from ..model.graph import AtDraw, InputsFunction
from ..runtime.checks import check_count
from ..runtime.progress import with_progress


def _evenly(count: int, length: int) -> np.ndarray:
    """Return `count` places, at most. They are among those of three times as many."""
    count = min(count, length)
    return (2 * np.arange(count) + 1) * length // max(1, 2 * count)


def thinned(posterior: xr.Dataset, draws: int | None) -> xr.Dataset:
    """Keep `draws` in all, rounded up to the same number from each chain."""
    check_count("draws", draws, 1, optional=True)
    if draws is None:
        return posterior
    each = -(-draws // posterior.sizes["chain"])
    return posterior.isel(draw=_evenly(each, posterior.sizes["draw"]))


class Visit(NamedTuple):
    """A value of the variables, the places of the draws that have it, and the GP there."""

    draw: Point
    places: np.ndarray
    gp: AtDraw


class Draws:
    """All chains' draws, one after another, of what a GP's `function` reads and of `others`."""

    def __init__(
        self, posterior: xr.Dataset, function: InputsFunction, others: Sequence[str] = ()
    ) -> None:
        self.total, self._function = posterior.sizes["chain"] * posterior.sizes["draw"], function
        self.values = {
            name: posterior[name].values.reshape(self.total, *posterior[name].shape[2:])
            for name in (*function.names, *others)
        }

    def __getitem__(self, place: int) -> dict[str, np.ndarray]:
        return {name: values[place] for name, values in self.values.items()}

    def distinct(self, count: int | None = None, after: int = 0) -> list[np.ndarray]:
        """Group the places of `count` draws, less those of `after`, by their values."""
        places: dict[bytes, list[int]] = {}
        new = np.setdiff1d(_evenly(count or self.total, self.total), _evenly(after, self.total))
        for place in new.tolist():
            places.setdefault(b"".join(x.tobytes() for x in self[place].values()), []).append(place)
        return [np.array(same) for same in places.values()]

    def visit(
        self,
        label: str,
        progressbar: bool,
        first: int | None = None,
        wants_more: Callable[[int], bool] = lambda used: False,
    ) -> Iterator[Visit]:
        """Yield the distinct ones among the `first` draws, evenly thinned, or among all.

        While the caller `wants_more` than it has used, it gets those of three times as many.
        """
        used, count = 0, first or self.total
        while True:
            for places in with_progress(self.distinct(count, used), label, progressbar):
                yield Visit(draw := self[places[0]], places, self._function(draw))
            if count >= self.total or not wants_more(count):
                return
            used, count = count, 3 * count
