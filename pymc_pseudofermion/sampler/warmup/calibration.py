"""Fitting the guide to the exact posterior: its patterns, their sizes and its tilt.

`draws`, of shape (count, n), are recent ones from the surrogate.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...geometry.pattern import FactorSize
from ...gp.inputs import covariance_of, is_valid
from ...gp.landmarks import KernelOrdering
from ...gp.remainder import draw_fields, evaluate_remainder
from ...gp.surrogate import Guide, Surrogate
from ...gp.tilt import fit_tilt, n_coefficients
from ..context import Context
from . import costs
from .sizes import ROUGH_TOLERANCE, SizeTrials, descend

# The tilt's error from ψ's noise falls as one over the root of this.
_PROBES = 6
#: Up to this many hyperparameters, independence moves and a quadratic tilt are likely to pay.
FEW_HYPERPARAMETERS = 6


def tilt_points(n: int, thorough: bool) -> int:
    """Return the number of solves to spend on a tilt of n hyperparameters."""
    degree = 2 if thorough and n <= FEW_HYPERPARAMETERS else 1
    return math.ceil(1.6 * n_coefficients(n, degree)) + 3


def _sizes(guide: Guide) -> list[FactorSize]:
    return [pattern.size for pattern in guide.patterns]


def _ordered_at(context: Context, position: np.ndarray, sizes: Sequence[FactorSize]) -> Guide:
    gps = zip(context.density.plans, context.density.covariances(position), sizes, strict=True)
    return Guide(tuple(KernelOrdering(plan.formula, x).pattern(*size) for plan, x, size in gps))


def guide_at(context: Context, position: np.ndarray, near: FactorSize) -> Guide:
    """Order the points as the kernel sees them at `position`, for factors of about this size."""
    sizes = [context.options.ladders(plan.n_points).nearest(near) for plan in context.density.plans]
    return _ordered_at(context, position, sizes)


def enlarged(context: Context, guide: Guide, position: np.ndarray) -> Guide | None:
    """Raise k and m by one rung each, or return None if they cannot rise."""
    larger = [context.options.ladders(len(x.sets)).moved(x.size, (1, 1)) for x in guide.patterns]
    return None if larger == _sizes(guide) else _ordered_at(context, position, larger)


def improved(context: Context, guide: Guide, draws: np.ndarray, scale: np.ndarray) -> Guide:
    """Replace sizes that have proved poor: by those that suit `draws`, or by larger ones."""
    best = resized(context, guide, draws, scale, guided=True)
    if _sizes(best) != _sizes(guide):
        return best
    return enlarged(context, guide, draws[-1]) or best


def _most_central(points: np.ndarray, scale: np.ndarray) -> np.ndarray:
    return points[np.argmin((np.linalg.solve(scale, (points - points.mean(0)).T) ** 2).sum(0))]


def resized(
    context: Context, guide: Guide, draws: np.ndarray, scale: np.ndarray, guided: bool
) -> Guide:
    """Search for each GP's best size, from the present one."""
    density, rng = context.density, context.rng
    n, centre = draws.shape[1], _most_central(draws, scale)
    # Short steps stay where the density is defined; `SizeTrials` scales their effect up.
    directions = np.linalg.qr(rng.standard_normal((n, min(n, 3) if guided else 0)))[0].T
    around = [density.inputs(centre + 0.25 * scale @ unit) for unit in directions]
    # A guided draw's share of the surrogate's evaluations, warm-up's included.
    factors_per_solve = (7 if n <= FEW_HYPERPARAMETERS else 40) if guided else 1
    patterns = []
    for index, covariance in enumerate(density.covariances(centre)):
        plan, size = density.plans[index], guide.patterns[index].size
        trials = SizeTrials(
            plan=plan,
            ordering=KernelOrdering(plan.formula, covariance),
            centre=covariance,
            around=[covariance_of(near[index]) for near in around if is_valid(near[index])],
            reach=n * len(guide.patterns) / 0.25**2,
            factors_per_solve=factors_per_solve,
            accuracy=context.options.accuracy,
            work=density.work,
            normals=rng.standard_normal((3 if guided else 1, plan.n_points)),
        )
        ladders = context.options.ladders(plan.n_points)
        if len(ladders.landmarks) * len(ladders.neighbors) > 1:
            size = descend(ladders, size, trials.cost)
        patterns.append(trials.ordering.pattern(*size))
    return Guide(tuple(patterns))


def tilted(
    context: Context, guide: Guide, draws: np.ndarray, scale: np.ndarray, thorough: bool
) -> tuple[Guide, float]:
    """Regress Δ on θ. Return the tilted guide, and the acceptance to expect from it."""
    plain = Surrogate(context.density, Guide(guide.patterns))
    accuracy = replace(context.options.accuracy, tol=ROUGH_TOLERANCE)
    draws = draws[np.sort(np.unique(draws, axis=0, return_index=True)[1])]
    count = min(len(draws), tilt_points(draws.shape[1], thorough))
    points = draws[np.linspace(0, len(draws) - 1, count).round().astype(int)]
    if count < 3:
        return plain.guide, 0.0
    with context.density.work.counting_failures():
        anchor, _ = evaluate_remainder(plain, accuracy, _most_central(points, scale), [], None)
        probes = draw_fields(anchor.solvers, _PROBES, context.rng)
        deltas = np.array(
            [evaluate_remainder(plain, accuracy, point, probes, None)[1] for point in points]
        )
        tilt, misfit = fit_tilt(points, deltas.mean(axis=1), scale)
        noise = (deltas - deltas.mean(axis=0)).var(axis=1, ddof=1).mean()
        return Guide(guide.patterns, tilt), costs.acceptance_for_spread(2 * (misfit + noise))
    return plain.guide, 0.0
