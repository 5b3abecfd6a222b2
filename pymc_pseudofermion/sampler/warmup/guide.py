"""The phases that bring the surrogate closer to the posterior."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...geometry.pattern import FactorSize
from ...gp.cells import Cell
from ...gp.density import marginal_scale
from ...gp.remainder import draw_fields, evaluate_remainder, surrogate_error
from ...gp.surrogate import Guide, Surrogate
from ...gp.tilt import Tilt, fit_tilt, n_coefficients
from .. import costs
from ..context import Context
from ..modes import Mode
from ..options import Options
from ..route import may_use_cholesky
from ..search.sizes import ordered_at
from ..search.survey import require_cholesky_memory
from ..state import ChainState
from ..warmup_state import Study
from .pilot import evenly
from .progress import knowing, progress, studied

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
    chosen, accuracy = evenly(draws, count), context.options.accuracy.rough
    points = np.tile(mode.centre, (len(chosen), 1))
    points[:, indices] = chosen[:, indices]
    cell = Cell.around(mode.centre[indices], marginal_scale(mode.scale, indices), mode.mass)
    whitening = np.zeros((len(indices), len(mode.centre)))
    whitening[:, indices] = cell.whitening
    if len(points) < 3:
        return None
    with context.density.work.counting_failures():
        central = points[np.argmin(np.linalg.norm((points - points.mean(0)) @ whitening.T, axis=1))]
        anchor, _ = evaluate_remainder(plain, accuracy, central, [], None)
        probes = draw_fields(anchor.solvers, _PROBES, context.rng)
        deltas = np.array([evaluate_remainder(plain, accuracy, x, probes, None)[1] for x in points])
        tilt, misfit = fit_tilt(points, deltas.mean(axis=1), whitening)
        if needs_level:
            error = surrogate_error(plain, accuracy, central, context.rng)
            tilt = tilt._replace(level=error - tilt(central)[0], log_height=cell.log_height)
        noise = (deltas - deltas.mean(axis=0)).var(axis=1, ddof=1).mean()
        return tilt, costs.acceptance_for_spread(2 * (misfit + noise))
    return None


def tilt(context: Context, state: ChainState) -> ChainState:
    known, modes, roles = progress(state), state.tuning.modes, context.density.split.roles
    plain, indices = (
        Surrogate(context.density, Guide(state.tuning.guide.patterns)),
        roles.covariance,
    )
    if not known.evidence.can_emulate and len(indices) + len(roles.mean) <= _MOST_WITH_MEANS:
        indices = np.union1d(indices, roles.mean)
    pairs = list(zip(modes, known.studies, strict=True))
    fits = [
        _tilt_of(context, plain, mode, study.draws, indices, len(modes) > 1)
        for mode, study in pairs
    ]
    tilts = [fit[0] for fit in fits if fit]
    guide = Guide(plain.guide.patterns, *([tilts[0], tuple(tilts[1:])] if tilts else []))  # type: ignore[arg-type]
    state = studied(
        state.retuned(guide=guide), [(replace(mode, emulator=None), x) for mode, x in pairs]
    )
    acceptance = fits[0][1] if fits[0] else 0.0
    return knowing(state, tilts=known.evidence.tilts + 1, tilt_acceptance=acceptance)


def drift(state: ChainState) -> float:
    """Return how far the chief mode now lies from its tilt's points, as `Evidence` has it."""
    if (fitted := state.tuning.guide.tilt) is None:
        return 0.0
    return fitted.distance(state.tuning.modes[0].centre) ** 2 / (len(fitted.slope) + 1)


def _larger(options: Options, guide: Guide) -> Sequence[FactorSize]:
    return [options.ladders(len(x.sets)).moved(x.size, (1, 1)) for x in guide.patterns]


def can_enlarge(options: Options, guide: Guide) -> bool:
    return _larger(options, guide) != [pattern.size for pattern in guide.patterns]


def _with_guide(context: Context, state: ChainState, guide: Guide) -> ChainState:
    """Begin anew with another surrogate, from the same draws."""
    pairs = zip(state.tuning.modes, progress(state).studies, strict=True)
    state = studied(
        state, [(replace(mode, emulator=None), Study(x.draws, x.outposts)) for mode, x in pairs]
    )
    return knowing(state.retuned(guide=guide), can_enlarge=can_enlarge(context.options, guide))


def enlarge(context: Context, state: ChainState) -> ChainState:
    sizes = _larger(context.options, state.tuning.guide)
    state = _with_guide(context, state, ordered_at(context, state.tuning.modes[0].centre, sizes))
    return knowing(state, enlargements=progress(state).evidence.enlargements + 1)


def can_fall_back(context: Context, guide: Guide) -> bool:
    options = context.options
    return not guide.is_exact and (
        options.proposal == "auto" or may_use_cholesky(options, context.density.plans)
    )


def fall_back(context: Context, state: ChainState) -> ChainState:
    state = knowing(state, can_fall_back=False, needs_tilt=False, tilt_acceptance=1.0)
    if may_use_cholesky(context.options, context.density.plans):
        require_cholesky_memory(context)
        return _with_guide(context, state, Guide())
    context.messages.append(
        "Too few guided proposals would be accepted, so this chain uses NUTS with exact forces. "
        "That is slower, and does not jump between modes; it samples the same posterior."
    )
    return knowing(state.retuned(proposal="nuts"), is_guided=False)
