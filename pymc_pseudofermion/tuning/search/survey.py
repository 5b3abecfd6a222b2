"""The whole search: the modes that have mass, the route and the factors' sizes."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from ...errors import SolveError
from ...gp.cells import Cell
from ...gp.surrogate import Guide
from ...runtime.memory import require_memory
from ...sampler.context import Context
from ...sampler.modes import Mode
from ...sampler.options import FIRST_SIZE, Vecchia
from ...sampler.reports import NOTABLE_MASS
from ..route import begins_with_cholesky, cholesky_bytes, may_use_cholesky
from . import findings
from .climbing import Peak
from .peaks import SIZE_AT_MODE, final_peaks, find_peaks
from .priors import prior_spread
from .sizes import best_guide, ordered_at

# Laplace's masses can be ten times too small, and a usual run cannot weigh half a percent.
_LEAST_MASS = 5e-4
# Each mode costs every chain an emulator.
_MOST_MODES = 8
# One ψ must suit both ends of a jump, so between modes Cholesky is worth several times its cost.
_CHOLESKY_BETWEEN_MODES = 0.25


class Survey(NamedTuple):
    """The modes, by falling mass; the guide to begin with; and what to tell the user."""

    modes: tuple[Mode, ...]
    guide: Guide
    messages: list[str]
    #: Positions, shape (count, n), that have more density than Laplace's approximation says.
    outposts: np.ndarray
    #: Whether the density jumps as some entry changes.
    has_steps: bool


def with_mass(peaks: Sequence[Peak], step_size: float) -> list[Mode]:
    masses = softmax([peak.log_mass for peak in peaks])
    pairs = zip(peaks, masses.tolist(), strict=True)
    return [
        Mode(x.position, x.scale, step_size, mass, Cell.around(x.position, x.scale, mass))
        for x, mass in pairs
        if mass >= _LEAST_MASS
    ]


def require_cholesky_memory(context: Context) -> None:
    require_memory(
        cholesky_bytes(context.density.plans),
        "Cholesky's factor",
        "Pass determinant='pseudofermion'.",
    )


def _guide(context: Context, modes: Sequence[Mode]) -> Guide:
    options, density = context.options, context.density
    is_free = may_use_cholesky(options, density.plans)
    if begins_with_cholesky(options, density.plans) or (
        is_free and not len(density.split.roles.covariance)
    ):
        return Guide()
    if not isinstance(options.preconditioner, Vecchia):
        return ordered_at(context, modes[0].centre, [FIRST_SIZE] * len(density.plans))
    handicap = 1.0 if modes[0].mass > 1 - NOTABLE_MASS else _CHOLESKY_BETWEEN_MODES
    return best_guide(context, modes[0], SIZE_AT_MODE, handicap if is_free else math.inf)


def survey(context: Context, start: np.ndarray) -> Survey:
    """Search from `start` and from across the priors.

    The result depends on no chain's seed, so that chains can share it. Nor are its failed solves
    counted: far from any mode they are to be expected.
    """
    context = replace(context.counted_apart(), rng=np.random.default_rng(0))
    density, roles = context.density, context.density.split.roles
    spread = prior_spread(density.split, start)
    by_cholesky = begins_with_cholesky(context.options, density.plans)
    peaks = find_peaks(context, spread, start, by_cholesky)
    if not peaks and density.work.failed_solves:
        raise SolveError(f"Sampling cannot start anywhere. {density.work.last_failure}")
    # Where no climb ends, the pilot runs must find their own way.
    peaks = peaks or [Peak(start, 0.0, np.diag(0.1 * spread.units))]
    step_size = len(start) ** -0.25
    guide = _guide(context, with_mass(peaks, step_size))
    if guide.uses_cholesky and not by_cholesky:
        require_cholesky_memory(context)
    peaks, outposts = final_peaks(context, spread, peaks, guide, by_cholesky)
    # Modes that were found at fixed values of other variables need not last.
    modes = with_mass(peaks[:1] if roles.has_outside_inputs else peaks, step_size)
    tops = with_mass([peak for peak in peaks if not peak.is_arm], step_size)[: len(modes)]
    findings.require_noise(context, guide, spread, start, modes[0].centre)
    stepped = findings.stepped_entries(density, spread, modes[0].centre)
    messages = [
        *findings.of_dropped(modes[_MOST_MODES:]),
        *findings.of_steps(stepped, roles.names),
        *(
            []
            if stepped
            else findings.of_modes(tops, roles.names, context.options.first_proposal == "guided")
        ),
    ]
    return Survey(
        tuple(modes[:_MOST_MODES]),
        guide,
        messages,
        np.reshape(outposts, (-1, len(start))),
        bool(stepped),
    )
