"""Runs of NUTS on one mode's share of a cheap density, which tune its scale and the step size."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..gp.density import Density
from ..sampler.context import Context
from ..sampler.modes import Labels
from ..sampler.shares import Share
from ..sampler.state import Tuning
from ..sampler.transitions.nuts import nuts
from .adaptation import new_adapter, observe

# A pilot's scale may be far off, and longer trajectories would not mend it any sooner.
_DEEPEST = 7


class Pilot(NamedTuple):
    """The tuning, the draws after the first quarter, (count, n), and their mean number of steps."""

    tuning: Tuning
    draws: np.ndarray
    n_steps: float


def run_pilot(
    context: Context,
    density: Density,
    tuning: Tuning,
    labels: Labels,
    length: int,
    start: np.ndarray | None = None,
) -> Pilot:
    """Make `length` iterations, by default from the mode's centre."""
    adapter = new_adapter(length, tuning, context.options.target_accept)
    depth, draws, steps = min(context.options.max_treedepth, _DEEPEST), [], []
    here = density(tuning.modes.joint(labels).centre if start is None else start)
    for _ in range(length):
        share, scale = Share(density, tuning.modes, labels), tuning.modes.joint(labels).scale
        transition = nuts(
            share, share.of(here), scale, tuning.step_size, depth, context.rng, tuning.halvings
        )
        adapter, tuning = observe(adapter, tuning, labels, transition)
        here = share.whole(transition.end.position)
        draws.append(here.position)
        steps.append(transition.n_steps)
    tuning = replace(tuning, step_size=adapter.averaging.average)
    return Pilot(tuning, np.array(draws[length // 4 :]), float(np.mean(steps[length // 2 :])))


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
