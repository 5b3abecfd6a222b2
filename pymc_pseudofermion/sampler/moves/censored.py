"""Censored values: given a draw of the noise, and many at once with the function integrated out.

The first moves a value by about the noise's sd. Within a censored region the function is far less
certain than that, which the second move is for.
"""

import math

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from ...gp.inputs import Arrays, covariance_of
from ...gp.noise import NoiseValues
from ...gp.surrogate import Surrogate
from ...linalg.operators import Device
from ...linalg.solvers import VecchiaSolver
from ...runtime.machine_code import cached_jit
from ..transitions.hamiltonian import acceptance_probability
from .student import Noise

# The precision of so many values takes 8 MB, and their sweeps about as long as a solve.
LARGEST_BLOCK = 1024
# Each value goes nearly to the far side of its mean, so that a region moves without a random walk.
_SWEEPS, _OVERRELAXATION = 100, -0.95
# With its mean fewer sds beyond the bound, half such moves or more would cross that bound.
_LEAST_MEAN = 0.5


def draw_excess(
    terms: NoiseValues, noise: Noise, rng: np.random.Generator
) -> tuple[np.ndarray, Noise]:
    """Draw the censored rows' noise anew, given the function. Return their excess and the noise."""
    rows = np.flatnonzero(terms.sides)
    sides, sd = terms.sides[rows], np.sqrt((terms.scales / terms.weights)[rows] - noise.floor)
    least = sides * noise.values[rows] - terms.excess
    outwards = -sd * ndtri_exp(log_ndtr(-least / sd) - rng.standard_exponential(len(rows)))
    # Millions of sds out, the difference is lost to rounding.
    excess, values = np.where(outwards > least, outwards - least, terms.excess), noise.values.copy()
    values[rows] = sides * (least + excess)
    return excess, noise._replace(values=values)


@cached_jit(error_model="numpy", fastmath={"contract"})
def _overrelax(
    precision: np.ndarray,
    slope: np.ndarray,
    x: np.ndarray,
    order: np.ndarray,
    normals: np.ndarray,
    exponentials: np.ndarray,
) -> None:
    """Sweep over a normal density that is cut off at zero (Adler, 1981), in place."""
    for sweep in range(len(normals)):
        for i in order:
            row = precision[i]
            sd, mean = 1 / math.sqrt(row[i]), x[i] - slope[i] / row[i]
            if mean > _LEAST_MEAN * sd:
                # Near the bound, a far value's mirror image is cut off. A plain draw frees it.
                pull = 0.0 if exponentials[1, sweep, i] > 2 * mean / sd else _OVERRELAXATION
                new = mean + pull * (x[i] - mean) + math.sqrt(1 - pull**2) * sd * normals[sweep, i]
                is_accepted = new > 0
            else:
                # The far side is cut off, so propose from an exponential density (Robert, 1995).
                best = 2 * sd * sd / (math.hypot(mean, 2 * sd) - mean)
                new = best * exponentials[0, sweep, i]
                loss = ((new - best) ** 2 - (x[i] - best) ** 2) * row[i] / 2
                is_accepted = new > 0 and exponentials[1, sweep, i] > loss
            if is_accepted:
                step, x[i] = new - x[i], new
                for j in range(len(x)):
                    slope[j] += step * row[j]


def _block(places: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Choose the nearest of some places, shape (D, count), to a random one of them."""
    distances = ((places - places[:, [rng.integers(places.shape[1])]]) ** 2).sum(axis=0)
    return np.sort(np.argsort(distances, kind="stable")[:LARGEST_BLOCK])


def relax_excess(
    surrogate: Surrogate,
    index: int,
    solver: VecchiaSolver | None,
    inputs: Arrays,
    terms: NoiseValues,
    rng: np.random.Generator,
) -> tuple[np.ndarray, float]:
    """Move a block on the surrogate, and correct by `solver` if that is not exact.

    Returns the excess and the change in Δ. May raise `SolveError`.
    """
    censored, geometry = (
        np.flatnonzero(terms.sides),
        surrogate.density.plans[index].formula.geometry,
    )
    block = _block(inputs.features[list(geometry)][:, censored], rng)
    rows, factor = censored[block], surrogate.factor(index, covariance_of(inputs))
    sides, whitener, moved = terms.sides[rows], factor.on(Device()), terms.excess[block]
    slope = sides * whitener.transposed(whitener.forward(inputs.residual[None]))[0, rows]
    precision = np.ascontiguousarray(factor.precision_among(rows) * np.outer(sides, sides))
    # An order and its reverse are equally likely, which makes the sweeps reversible.
    order, normals = rng.permutation(len(rows)), rng.standard_normal((_SWEEPS, len(rows)))
    exponentials = rng.standard_exponential((2, *normals.shape))
    _overrelax(precision, slope, moved, order, normals, exponentials)
    excess, residual = terms.excess.copy(), inputs.residual.copy()
    excess[block] = moved
    if solver is None:
        return excess, 0.0
    residual[rows] += sides * (moved - terms.excess[block])
    both = solver.device.put(np.array([inputs.residual, residual]))
    before, after = solver.run([solver.data_remainder(row) for row in both])
    change = (after - before) / 2
    return (
        (excess, change) if rng.random() < acceptance_probability(change) else (terms.excess, 0.0)
    )
