"""Places to climb from: the best of many across the priors, and rises on lines through a peak."""

import math

import numpy as np

from ...gp.density import Evaluation
from ...gp.subsets import SubsetSurrogate
from .climbing import Peak
from .priors import Spread

# A value costs a third of a gradient, and a climb takes tens of those.
_SCREENED, _SCANNED = 128, 384
# A period's peak spans about a fiftieth of a usual prior.
_MOST_ON_A_LINE = 96
_LINE_ENDS = 3.0
# A line with so many rises, as among a period's aliases, has narrower ones between its places.
_RUGGED, _ON_A_RUGGED_LINE = 3, 384


def _scores(surrogate: SubsetSurrogate, position: np.ndarray) -> tuple[float, float]:
    """Return the log density, and what it would be with each covariance at its best size."""
    there = surrogate.at(position)
    if not math.isfinite(plain := surrogate.logp_of(there)):
        return -math.inf, -math.inf
    resized = there.other_logp
    for system, residual in zip(there.systems, there.residuals, strict=True):
        log_det = len(residual) // len(system.covariance.noise) * system.factor.log_det
        half_square = system.factor.action(residual) + log_det
        resized += log_det - 0.5 * len(residual) * np.log(half_square)
    return plain, resized


def across_the_priors(
    surrogate: SubsetSurrogate, like: np.ndarray, spread: Spread, rng: np.random.Generator
) -> list[np.ndarray]:
    """Return draws, by turns the best by either score and any at all, since scores mislead."""
    draws = spread.draws(like, _SCREENED, rng)
    scores = np.array([_scores(surrogate, draw) for draw in draws])
    usable = np.flatnonzero(np.isfinite(scores).all(axis=1))
    turns = np.column_stack([usable[np.argsort(-scores[usable], axis=0)[:, ::-1]], usable])
    return [draws[index] for index in dict.fromkeys(turns.ravel())]


def _rises(
    surrogate: SubsetSurrogate, peak: Peak, spread: Spread, index: int, count: int
) -> list[Evaluation]:
    """Vary one entry at `count` places, and return the local tops other than the peak."""
    values = spread.at(np.full(count, index), np.linspace(-_LINE_ENDS, _LINE_ENDS, count))
    line = np.tile(peak.position, (count + 1, 1))
    line[:, index] = np.sort(np.append(values, peak.position[index]))
    logps = np.array([surrogate.logp(position) for position in line])
    tops = 1 + np.flatnonzero((logps[1:-1] > logps[:-2]) & (logps[1:-1] > logps[2:]))
    return [Evaluation(line[i], logps[i]) for i in tops if line[i, index] != peak.position[index]]


def along_the_axes(surrogate: SubsetSurrogate, peak: Peak, spread: Spread) -> list[np.ndarray]:
    """Vary one hyperparameter at a time, and return the other rises, the highest first."""
    surrogate = surrogate.near(peak.position)
    indices, rises = surrogate.density.split.roles.covariance, []
    count = min(_MOST_ON_A_LINE, _SCANNED // len(indices))
    for index in indices if count > 2 else []:
        found = _rises(surrogate, peak, spread, index, count)
        if len(found) >= _RUGGED:
            found = _rises(surrogate, peak, spread, index, _ON_A_RUGGED_LINE)
        rises += found
    return [rise.position for rise in sorted(rises, key=lambda rise: -rise.logp)]
