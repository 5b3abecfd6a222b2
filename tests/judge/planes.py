"""The integral over a GP's amplitude and noise, given the spectrum of its correlation matrix.

The coordinates are the log of sigma / eta, and the log of the total sd. Given the first, the
likelihood is a peak of known place and width in the second.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from numba import njit

KINDS = ("LogNormal", "HalfNormal", "HalfCauchy")
#: Draws come from a grid that is this many times finer than the integral needs.
FINER = 4


class Spectrum(NamedTuple):
    """Eigenvalues, and y's squared projections. Those left out have the eigenvalue 0."""

    values: np.ndarray
    squares: np.ndarray
    left_out: int = 0
    left_out_square: float = 0.0


class Plane:
    def __init__(self, size, eta, sigma):
        self.size = size
        self.priors = np.array(
            [(KINDS.index(p.kind), p.scale, np.log(p.place or p.scale)) for p in (eta, sigma)]
        )
        self.ends = sigma.at_score(-5.5) - eta.at_score(5), sigma.at_score(5) - eta.at_score(-5.5)
        self.grid = cache(self._grid)

    def _grid(self, finer):
        # The data cannot fix the ratio better than this, and say ever less far from 0.
        step = min(np.sqrt(2 / self.size), 0.15) / finer / 8
        nodes = np.arange(*np.arcsinh(np.array(self.ends) / 8), step)
        ratios = 8 * np.sinh(nodes)
        log_eta = -0.5 * np.logaddexp(0, 2 * ratios)
        columns = log_eta, log_eta + ratios, np.log(8 * np.cosh(nodes) * step)
        offsets = np.arange(-9, 9.1, 1.2 / finer) / np.sqrt(2 * self.size)
        return ratios, np.array([*columns, *np.exp(2 * np.array(columns[:2]))]), offsets

    def log_mass(self, spectrum):
        return _tabulate(*spectrum, *self.grid(1)[1:], self.priors)[0]

    def draw(self, spectrum, count, rng):
        """Return draws of eta and sigma, and how many of them are not to be trusted."""
        finer = FINER if count > 100 else 2
        ratios, columns, offsets = self.grid(finer)
        _, rows, weights, centres = _tabulate(*spectrum, columns, offsets, self.priors)
        row, column = np.unravel_index(pick(weights.ravel(), count, rng), weights.shape)
        place = rows[row] + rng.uniform(-0.5, 0.5, count)
        ratio, centre = (np.interp(place, np.arange(len(x)), x) for x in (ratios, centres))
        total = centre + offsets[column] + (offsets[1] - offsets[0]) * rng.uniform(-0.5, 0.5, count)
        log_eta = total - 0.5 * np.logaddexp(0, 2 * ratio)
        at_edge = (np.minimum(place, len(ratios) - 1 - place) < 4 * finer) | (
            np.minimum(column, len(offsets) - 1 - column) < finer
        )
        least = 0 if spectrum.left_out else spectrum.values.min()
        singular = least + np.exp(2 * ratio) < 1e-13 * spectrum.values.max()
        return np.exp(log_eta), np.exp(log_eta + ratio), (at_edge | singular).sum()


def pick(weights, count, rng):
    """Return sorted indices, each as often as its weight says, to within one."""
    sums = np.cumsum(weights)
    return np.searchsorted(sums, (np.arange(count) + rng.random()) / count * sums[-1])


@njit(cache=True)
def _log_prior(prior, log_value):
    shifted = log_value - prior[2]
    if prior[0] == 0:
        return -0.5 * (shifted / prior[1]) ** 2
    square = np.exp(2 * shifted)
    return shifted - (0.5 * square if prior[0] == 1 else np.log1p(square))


@njit(cache=True)
def _tabulate(values, squares, left_out, left_out_square, columns, offsets, priors):
    log_eta, log_sigma, log_step, signal, noise = columns
    size, count = len(values) + left_out, len(noise)
    fit, log_det, product = left_out_square / noise, 2 * left_out * log_sigma, np.ones(count)
    for k in range(len(values)):
        for i in range(count):
            variance = signal[i] * values[k] + noise[i]
            fit[i] += squares[k] / variance
            product[i] *= variance
            # Logarithms are slow, so one is taken only when the product nears the range's end.
            if not 1e-100 < product[i] < 1e100:
                log_det[i] += np.log(product[i])
                product[i] = 1
    centres = 0.5 * np.log(fit / size)
    heights = log_step - 0.5 * (log_det + np.log(product)) - size * centres
    rough = heights.copy()
    for i in range(count):
        rough[i] += _log_prior(priors[0], centres[i] + log_eta[i])
        rough[i] += _log_prior(priors[1], centres[i] + log_sigma[i])
    rows = np.flatnonzero(rough >= rough.max() - 20)
    profile = -size * (offsets + 0.5 * np.exp(-2 * offsets))
    table = np.empty((len(rows), len(offsets)))
    for row, i in enumerate(rows):
        for j in range(len(offsets)):
            total = centres[i] + offsets[j]
            table[row, j] = heights[i] + profile[j] + _log_prior(priors[0], total + log_eta[i])
            table[row, j] += _log_prior(priors[1], total + log_sigma[i])
    weights = np.exp(table - table.max())
    return table.max() + np.log(weights.sum()), rows, weights, centres
