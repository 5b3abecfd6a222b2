"""The expensive evaluations that an emulator is fitted to."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..gp.density import SplitDensity, marginal_scale, priors_at
from ..gp.factor_sizes import Ladders
from ..gp.inputs import covariance_of
from ..gp.landmarks import KernelOrdering
from ..gp.surrogate import Guide, Surrogate
from ..linalg.solvers import Solving
from ..sampler.emulator.density import Emulated, Emulator
from ..sampler.emulator.factors import LARGE_SIZE, SHORT_STEP, FactorModel, small_size
from ..sampler.emulator.interpolant import Interpolant, are_dense, fit_interpolant
from ..sampler.emulator.means import MeanModel, MeanSpace
from ..sampler.emulator.warps import fit_rates, warped
from ..systems import IterativeSystem
from .costs import has_mean_spaces

# Beyond one residual for each parameter, so many more let the space bend with a nonlinear mean.
_FURTHER_RESIDUALS = 24
# The emulator is fitted at least so many sds beyond the typical distance, and at most so many.
_NEAREST_EDGE, _FARTHEST_EDGE = 4.0, 25.0


@dataclass(frozen=True, eq=False)
class Design:
    """The untilted surrogate's log likelihood at `reference`, with θ replaced by each of `points`.

    `points` and `gradients` have shape (count, d). The tuples have one entry for each GP with a
    mean: its space, and its ``[R | t]`` at each point.
    """

    reference: np.ndarray
    points: np.ndarray
    values: np.ndarray
    gradients: np.ndarray
    spaces: tuple[MeanSpace, ...]
    roots: tuple[np.ndarray, ...]

    def position(self, split: SplitDensity, point: np.ndarray) -> np.ndarray:
        position = self.reference.copy()
        position[split.roles.covariance] = point
        return position


def new_design(
    surrogate: Surrogate,
    centre: np.ndarray,
    scale: np.ndarray,
    solving: Solving,
    rng: np.random.Generator,
) -> Design:
    """Begin a design for the mode with this centre and scale. May raise `SolveError`."""
    density, roles = surrogate.density, surrogate.density.split.roles
    gps = roles.gps_with_means if has_mean_spaces(density) else ()
    count = len(roles.mean) + _FURTHER_RESIDUALS if gps else 0
    draws = centre + 2 * rng.standard_normal((count, len(centre))) @ scale.T
    residuals = [[inputs.residual for inputs in density.inputs(draw)] for draw in draws]
    spaces, systems = [], surrogate.at(centre).systems
    for index in gps:
        *_, noise, origin = density.inputs(centre)[index]
        seen = [origin, *(x[index] for x in residuals if np.isfinite(x[index]).all())]
        space = MeanSpace.through(origin.copy(), np.array(seen), 1 / float(noise.mean()))
        if isinstance(system := systems[index], IterativeSystem):
            space = space.sharpened(system.whitener, system.solver(solving))
        spaces.append(space)
    none = np.empty((0, len(roles.covariance)))
    roots = tuple(np.empty((0, len(x.basis), len(x.basis) + 1)) for x in spaces)
    return Design(centre, none, np.empty(0), none, tuple(spaces), roots)


def extended(design: Design, surrogate: Surrogate, points: np.ndarray) -> tuple[Design, np.ndarray]:
    """Evaluate at `points`, shape (count, d). Also say which of them had a finite density."""
    plain = replace(surrogate, guide=Guide(surrogate.guide.patterns))
    split = surrogate.density.split
    rows, is_finite = [], np.zeros(len(points), bool)
    for index, point in enumerate(points):
        position = design.position(split, point)
        plain = plain.near(position)
        whole, priors = plain(position), priors_at(split, position)
        is_finite[index] = math.isfinite(whole.logp + priors.logp)
        if is_finite[index]:
            slope = whole.gradient_less(priors)[split.roles.covariance]
            whiteners = (plain.known[gp].whitener for gp in split.roles.gps_with_means)
            roots = map(MeanSpace.root, design.spaces, whiteners)
            rows.append((point, whole.logp - priors.logp, slope, *roots))
    if not rows:
        return design, is_finite
    old = design.points, design.values, design.gradients, *design.roots
    points, values, gradients, *all_roots = map(
        np.concatenate, zip(old, zip(*rows, strict=True), strict=True)
    )
    return replace(
        design, points=points, values=values, gradients=gradients, roots=tuple(all_roots)
    ), is_finite


class Misses(NamedTuple):
    """The tilted surrogate less an emulator, that gap's gradients, and the emulated density."""

    values: np.ndarray
    gradients: np.ndarray
    emulated: np.ndarray


def misses(design: Design, surrogate: Surrogate, emulator: Emulator, rows: np.ndarray) -> Misses:
    """Test an emulator at these `rows` of a design."""
    split = surrogate.density.split
    found = Misses(design.values[rows], design.gradients[rows], np.empty(len(rows)))
    for index, point in enumerate(design.points[rows]):
        position = design.position(split, point)
        emulated, priors = Emulated(surrogate, emulator)(position), priors_at(split, position)
        tilt, slope = surrogate.guide.tilt_at(position)
        found.values[index] -= tilt + emulated.logp - priors.logp
        found.gradients[index] -= (slope + emulated.gradient_less(priors))[split.roles.covariance]
        found.emulated[index] = emulated.logp
    return found


def _factor_models(
    design: Design, surrogate: Surrogate, point: np.ndarray, root: np.ndarray
) -> tuple[FactorModel, ...]:
    density, steps = surrogate.density, [0 * point, *(SHORT_STEP * root.T)]
    near, models = [density.inputs(design.position(density.split, point + x)) for x in steps], []
    for gp in density.split.roles.gps_with_means:
        covariances = tuple(covariance_of(inputs[gp]) for inputs in near)
        plan, patterns = density.plans[gp], surrogate.guide.patterns
        ordering = KernelOrdering(plan.formula, covariances[0])
        own, large = patterns[gp].size if patterns else None, None
        small = ordering.pattern(*small_size(plan.n_points, len(point), own))
        if own and density.split.roles.has_many_effects:
            least = Ladders.for_points(plan.n_points).nearest(LARGE_SIZE)
            large = ordering.pattern(*map(max, least, own))
        models.append(FactorModel(covariances, small, large, near[0][gp].residual))
    return tuple(models)


def fit_emulator(
    design: Design, surrogate: Surrogate, centre: np.ndarray, scale: np.ndarray
) -> Emulator:
    """Fit the emulator of the mode with this centre, shape (n,), and scale, shape (n, n)."""
    indices = surrogate.density.split.roles.covariance
    d, root = len(indices), marginal_scale(scale, indices)
    whitening = np.ascontiguousarray(np.linalg.inv(root))
    points = (design.points - centre[indices]) @ whitening.T
    distances = np.linalg.norm(points, axis=1)
    rows = np.flatnonzero(distances <= max(math.sqrt(d) + _FARTHEST_EDGE, np.median(distances)))
    points, radius = points[rows], float(max(math.sqrt(d) + _NEAREST_EDGE, distances[rows].max()))
    pairs = zip(design.spaces, design.roots, strict=True)
    means = tuple(MeanModel.fit(space, points, roots[rows]) for space, roots in pairs)
    factors = () if means else _factor_models(design, surrogate, centre[indices], root)
    # The interpolant takes whatever the means' models leave.
    emulator = Emulator(
        centre[indices], whitening, radius, np.zeros(d), Interpolant.zero(d, radius), means, factors
    )
    values, gradients, rest = misses(design, surrogate, emulator, rows)
    offsets, dense = design.points[rows] - emulator.centre, are_dense(values + rest, d)
    rates = fit_rates(offsets[dense], gradients[dense], root) if d else emulator.rates
    bent, stretch = warped(np.ascontiguousarray(offsets), rates)
    points, gradients = bent @ whitening.T, gradients / stretch @ root
    radius = max(math.sqrt(d) + _NEAREST_EDGE, np.linalg.norm(points, axis=1).max())
    interpolant = fit_interpolant(points, values, gradients, float(radius), rest)
    return emulator._replace(rates=rates, interpolant=interpolant)
