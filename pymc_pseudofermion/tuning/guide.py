"""The phases that bring the surrogate closer to the posterior."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..geometry.pattern import FactorSize
from ..gp.cells import Cell
from ..gp.density import marginal_scale
from ..gp.remainder import draw_pseudofermions, evaluate_remainder, surrogate_error
from ..gp.surrogate import Guide, Surrogate
from ..gp.tilt import Tilt, fit_tilt, n_coefficients
from ..sampler.context import Context
from ..sampler.modes import Mode
from ..sampler.options import Options
from ..sampler.state import Tuning
from . import costs
from .pilot import evenly
from .route import may_use_cholesky
from .search.sizes import ordered_at
from .search.survey import require_cholesky_memory
from .state import Study, Warmup

# The tilt's error from ψ's noise falls as one over the root of this.
_PROBES = 6
# Up to the first number of dimensions a tilt is quadratic. Up to the second it covers the means'
# parameters too, if no emulator does.
_MOST_QUADRATIC, _MOST_WITH_MEANS = 6, 60
# Solves for each of its coefficients, which leave enough over to cross-validate it.
_SOLVES_PER_COEFFICIENT = 1.6


def _tilt_of(
    context: Context,
    plain: Surrogate,
    mode: Mode,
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
    tuning, roles = warmup.tuning, context.density.split.roles
    plain = Surrogate(context.density, Guide(tuning.guide.patterns), known=warmup.state.systems)
    indices, pairs = roles.covariance, list(zip(tuning.modes, warmup.studies, strict=True))
    if not warmup.can_emulate and len(indices) + len(roles.mean) <= _MOST_WITH_MEANS:
        indices = np.union1d(indices, roles.mean)
    fits = [_tilt_of(context, plain, mode, x.draws, indices, len(pairs) > 1) for mode, x in pairs]
    guide = Guide(plain.guide.patterns, tuple(fit[0] for fit in fits if fit))
    warmup = warmup.with_tuning(replace(tuning, guide=guide))
    warmup = warmup.with_studies([(replace(mode, emulator=None), x) for mode, x in pairs])
    return replace(warmup, tilts=warmup.tilts + 1, tilt_acceptance=fits[0][1] if fits[0] else 0.0)


def distance_from_tilt(tuning: Tuning) -> float:
    """Return how far the chief mode now lies from its tilt's points, as `Evidence` has it."""
    if not tuning.guide.tilts:
        return 0.0
    fitted = tuning.guide.tilts[0]
    return fitted.distance(tuning.modes[0].centre) ** 2 / (len(fitted.slope) + 1)


def _larger(options: Options, guide: Guide) -> Sequence[FactorSize]:
    return [options.ladders(len(x.sets)).moved(x.size, (1, 1)) for x in guide.patterns]


def can_enlarge(options: Options, guide: Guide) -> bool:
    return _larger(options, guide) != [pattern.size for pattern in guide.patterns]


def _with_guide(context: Context, warmup: Warmup, guide: Guide) -> Warmup:
    """Begin anew with another surrogate, from the same draws."""
    pairs = zip(warmup.tuning.modes, warmup.studies, strict=True)
    anew = [(replace(mode, emulator=None), Study(x.draws, x.outposts)) for mode, x in pairs]
    warmup = warmup.with_tuning(replace(warmup.tuning, guide=guide)).with_studies(anew)
    return replace(warmup, can_enlarge=can_enlarge(context.options, guide))


def enlarge(context: Context, warmup: Warmup) -> Warmup:
    sizes = _larger(context.options, warmup.tuning.guide)
    guide = ordered_at(context, warmup.tuning.modes[0].centre, sizes)
    return replace(_with_guide(context, warmup, guide), enlargements=warmup.enlargements + 1)


def can_fall_back(context: Context, guide: Guide) -> bool:
    options = context.options
    return not guide.uses_cholesky and (
        options.proposal == "auto" or may_use_cholesky(options, context.density.plans)
    )


def fall_back(context: Context, warmup: Warmup) -> Warmup:
    warmup = replace(warmup, can_fall_back=False, needs_tilt=False, tilt_acceptance=1.0)
    if may_use_cholesky(context.options, context.density.plans):
        require_cholesky_memory(context)
        return _with_guide(context, warmup, Guide())
    context.messages.append(
        "Too few guided proposals would be accepted, so this chain uses NUTS with exact forces. "
        "That is slower, and does not jump between modes; it samples the same posterior."
    )
    return replace(warmup.with_tuning(replace(warmup.tuning, proposal="nuts")), is_guided=False)
