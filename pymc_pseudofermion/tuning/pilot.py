"""Runs of NUTS within one mode's cell, which tune its scale and its step size."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..gp.density import Density
from ..sampler.context import Context
from ..sampler.modes import Mode, cell_of, kept_in_cell
from ..sampler.transitions.nuts import nuts
from .adaptation import new_adapter, observe
from .state import Adapter, Warmup

# A pilot's scale may be far off, and longer trajectories would not mend it any sooner.
_DEEPEST = 7


class Pilot(NamedTuple):
    """The tuned mode, the draws, shape (count, n), their mean number of steps, and how to go on."""

    mode: Mode
    draws: np.ndarray
    n_steps: float
    adapter: Adapter

    @property
    def is_finished(self) -> bool:
        return self.adapter.count >= self.adapter.length


def resume_pilot(
    context: Context,
    density: Density,
    modes: Sequence[Mode],
    cell: int,
    start: np.ndarray,
    adapter: Adapter,
    count: int,
) -> Pilot:
    """Make `count` more iterations, and return the draws after their first quarter."""
    mode, here, draws, steps = modes[cell], density(start), [], []
    depth = min(context.options.max_treedepth, _DEEPEST)
    for _ in range(count):
        transition = nuts(density, here, mode.scale, mode.step_size, depth, context.rng)
        # A broad neighbour's cell can hold a mode's very centre.
        if cell_of(modes, here.position) == cell:
            transition = kept_in_cell(modes, cell, here, transition)
        (adapter, mode), here = observe(adapter, mode, transition), transition.end
        draws.append(here.position)
        steps.append(transition.n_steps)
    kept = np.array(draws[count // 4 :])
    if adapter.count >= adapter.length:
        mode = replace(mode, centre=kept.mean(axis=0), step_size=adapter.averaging.average)
    return Pilot(mode, kept, float(np.mean(steps[count // 2 :])), adapter)


def pilot_adapter(context: Context, warmup: Warmup, cell: int, length: int) -> Adapter:
    modes, target = warmup.tuning.modes, context.options.target_accept
    adapter = new_adapter(length, modes[cell], target, warmup.smallest_step)
    return replace(adapter, is_cut_off=len(modes) > 1)


def run_pilot(context: Context, density: Density, warmup: Warmup, cell: int, length: int) -> Pilot:
    """Make a whole run, from the mode's centre."""
    modes, adapter = warmup.tuning.modes, pilot_adapter(context, warmup, cell, length)
    return resume_pilot(context, density, modes, cell, modes[cell].centre, adapter, length)


def evenly(draws: np.ndarray, count: int) -> np.ndarray:
    """Return up to `count` different draws, from all along the run."""
    draws = draws[np.sort(np.unique(draws, axis=0, return_index=True)[1])]
    return draws[np.linspace(0, len(draws) - 1, min(count, len(draws))).round().astype(int)]


def worst_correlation(draws: np.ndarray) -> float:
    """Return the largest correlation of an entry, or of its distance, from one draw to the next."""
    series = np.hstack([draws, np.abs(draws - np.median(draws, axis=0))])
    series -= series.mean(axis=0)
    correlations = (series[1:] * series[:-1]).sum(axis=0) / (series**2).sum(axis=0)
    return float(np.clip(np.nan_to_num(correlations, nan=1.0).max(), 0.0, 0.99))
