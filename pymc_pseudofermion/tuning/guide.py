"""The phases that bring the surrogate closer to the posterior."""

import math
from dataclasses import replace

import numpy as np

from ..gp.cells import Cell
from ..gp.density import marginal_scale
from ..gp.remainder import draw_pseudofermions, evaluate_remainder, surrogate_error
from ..gp.surrogate import Guide, Surrogate
from ..gp.tilt import Tilt, fit_tilt, n_coefficients
from ..sampler.context import Context
from ..sampler.modes import Joint
from . import costs
from .pilot import evenly
from .route import may_use_cholesky, require_cholesky_memory
from .search.sizes import ordered_at
from .state import Warmup

# The tilt's error from ψ's noise falls as one over the root of this.
_PROBES = 6
# Up to the first number of dimensions a tilt is quadratic. Up to the second it covers the means'
# parameters too, if no emulator does.
_MOST_QUADRATIC, _MOST_WITH_MEANS = 6, 60
# Solves for each of its coefficients, which leave enough over to cross-validate it.
_SOLVES_PER_COEFFICIENT = 1.6
# Enough for a tilt and a first round.
_FEWEST_DRAWS, _DRAWS_PER_DIMENSION = 50, 2
# Draws this far from the tilt's points, as a squared distance for each dimension, outrun its fit.
_FAR = 1.5


def with_laplace_draws(context: Context, warmup: Warmup) -> Warmup:
    """Give each study normal draws with its mode's present centre and scale."""
    count = _FEWEST_DRAWS + _DRAWS_PER_DIMENSION * len(context.density.split.roles.covariance)
    studies = []
    for study in warmup.studies:
        mode = warmup.tuning.modes.joint(study.labels)
        normals = context.rng.standard_normal((count, len(mode.centre)))
        studies.append(replace(study, draws=mode.centre + normals @ mode.scale.T))
    return replace(warmup, studies=tuple(studies))


def needs_tilt(context: Context, guide: Guide) -> bool:
    """Say whether the surrogate differs from the posterior in its dependence on θ."""
    return not guide.uses_cholesky and len(context.density.split.roles.covariance) > 0


def _tilt_of(
    context: Context,
    plain: Surrogate,
    mode: Joint,
    draws: np.ndarray,
    indices: np.ndarray,
    needs_level: bool,
) -> tuple[Tilt, float] | None:
    """Regress Δ on some entries of θ. Return the tilt, and the acceptance to expect from it."""
    degree = 2 if len(indices) <= _MOST_QUADRATIC else 1
    count = math.ceil(_SOLVES_PER_COEFFICIENT * n_coefficients(len(indices), degree)) + 3
    chosen, solving = evenly(draws, count), context.solving.rough
    points = np.tile(mode.centre, (len(chosen), 1))
    points[:, indices] = chosen[:, indices]
    cell = Cell.around(mode.centre[indices], marginal_scale(mode.scale, indices), mode.mass)
    whitening = np.zeros((len(indices), len(mode.centre)))
    whitening[:, indices] = cell.whitening
    if len(points) < 3:
        return None
    with context.density.work.counting_failures():
        central = points[np.argmin(np.linalg.norm((points - points.mean(0)) @ whitening.T, axis=1))]
        probes = draw_pseudofermions(plain.at(central), _PROBES, context.rng, solving)
        deltas = np.array([evaluate_remainder(plain.at(x), solving, probes)[1] for x in points])
        tilt, misfit = fit_tilt(points, deltas.mean(axis=1), whitening)
        if needs_level:
            error = surrogate_error(plain.at(central), context.rng, solving)
            tilt = tilt._replace(level=error - tilt(central)[0], log_height=cell.log_height)
        noise = (deltas - deltas.mean(axis=0)).var(axis=1, ddof=1).mean()
        return tilt, costs.acceptance_for_spread(2 * (misfit + noise))
    return None


def tilt(context: Context, warmup: Warmup) -> Warmup:
    tuning, roles, studies = warmup.tuning, context.density.split.roles, warmup.studies
    plain = Surrogate(context.density, Guide(tuning.guide.patterns), known=warmup.state.systems)
    indices, fits = roles.covariance, list[tuple[Tilt, float] | None]()
    is_emulated = warmup.may_emulate and costs.emulator_pays(context, tuning.guide, 0, 1.0)
    if not is_emulated and len(indices) + len(roles.mean) <= _MOST_WITH_MEANS:
        indices = np.union1d(indices, roles.mean)
    for study in studies:
        context.heartbeat.detail = f"around mode {len(fits) + 1} of {len(studies)}"
        mode = tuning.modes.joint(study.labels)
        fits.append(_tilt_of(context, plain, mode, study.draws, indices, len(studies) > 1))
    guide = Guide(plain.guide.patterns, tuple(fit[0] for fit in fits if fit))
    return replace(warmup.with_tuning(guide=guide), tilt_acceptance=fits[0][1] if fits[0] else 0.0)


def is_far_from_tilt(warmup: Warmup) -> bool:
    """Say whether the chief mode has left the points that its tilt was fitted at."""
    centre = warmup.tuning.modes.joint(warmup.studies[0].labels).centre
    return any(
        x.distance(centre) ** 2 > _FAR * (len(x.slope) + 1) for x in warmup.tuning.guide.tilts[:1]
    )


def _with_guide(warmup: Warmup, guide: Guide) -> Warmup:
    """Begin anew with another surrogate, from the same draws."""
    studies = tuple(replace(study, design=None) for study in warmup.studies)
    return replace(warmup.with_tuning(guide=guide), studies=studies)


def enlarged(context: Context, warmup: Warmup) -> Warmup | None:
    """Take larger factors, if there are any."""
    patterns = warmup.tuning.guide.patterns
    sizes = [context.options.ladders(len(x.sets)).moved(x.size, (1, 1)) for x in patterns]
    if sizes == [pattern.size for pattern in patterns]:
        return None
    return _with_guide(warmup, ordered_at(context, warmup.tuning.modes.chief.centre, sizes))


def by_cholesky(context: Context, warmup: Warmup) -> Warmup | None:
    """Change to Cholesky's factor, if that is allowed."""
    plans = context.density.plans
    if warmup.tuning.guide.uses_cholesky or not may_use_cholesky(context.options, plans):
        return None
    require_cholesky_memory(plans)
    return _with_guide(warmup, Guide())
