"""What the search can tell the user about the model."""

import math
from collections.abc import Sequence

import numpy as np

from ...errors import SolveError
from ...gp.density import PlannedDensity
from ...gp.inputs import Arrays
from ...gp.surrogate import Guide, Surrogate
from ...sampler.context import Context
from ...sampler.modes import Mode
from ...sampler.reports import NOTABLE_MASS
from .priors import Spread

# Above this share of its start, or of the residuals' own, a noise variance needs no closer look.
_COLLAPSE = 1e-5
# Rounding is measured at so many pairs of places, this far apart, and may have this sd.
_NUDGES, _LAST_BITS, _MOST_ROUNDING = 12, 1e-12, 0.1
# Between so many places across its prior, a step in the data's range is rarely missed.
_PLACES = 9


def of_modes(modes: Sequence[Mode], names: Sequence[str], can_jump: bool) -> list[str]:
    notable = [mode for mode in modes if mode.mass >= NOTABLE_MASS]
    if len(notable) < 2:
        return []
    first, *others = notable
    gaps = [
        np.abs(x.centre - first.centre) / np.linalg.norm(x.scale + first.scale, axis=1)
        for x in others
    ]
    differing = ", ".join(dict.fromkeys(f"'{names[int(gap.argmax())]}'" for gap in gaps))
    how = (
        "Chains jump between them; `mode` in the sample stats says where each draw lies. A mean "
        "or an sd over all draws may describe none of them."
        if can_jump
        else "This proposal does not jump between them, so the draws may weigh them wrongly. Use "
        "proposal='auto' with the default preconditioner."
    )
    masses = ", ".join(f"{mode.mass:.0%}" for mode in notable)
    return [
        f"The posterior has {len(notable)} modes, with very roughly {masses} of its mass. "
        f"They differ most in {differing}. {how}"
    ]


def of_dropped(modes: Sequence[Mode]) -> list[str]:
    if (mass := sum(mode.mass for mode in modes)) < NOTABLE_MASS:
        return []
    return [
        f"The posterior has too many modes to jump between. The draws may miss {len(modes)} of "
        f"them, with very roughly {mass:.0%} of the mass. Narrow the priors."
    ]


def _rounding_at(context: Context, guide: Guide, spread: Spread, peak: np.ndarray) -> float:
    """Return how much the log density jumps between places that differ in their last bits."""
    logp = Surrogate(context.density, guide).near(peak).logp
    step = _LAST_BITS * (np.abs(peak) + np.minimum(spread.units, 1.0))
    nudges = np.random.default_rng(0).standard_normal((_NUDGES, len(peak))) * step
    # Differences of this kind cancel any slope.
    sums = np.array([logp(peak + nudge) + logp(peak - nudge) for nudge in nudges])
    return float(sums.std(ddof=1) / 2**0.5) if np.isfinite(sums).all() else math.inf


def require_noise(
    context: Context, guide: Guide, spread: Spread, start: np.ndarray, peak: np.ndarray
) -> None:
    """Refuse a posterior that lies where the noise is too small for float64, or is none at all."""
    density, shares = context.density, {}
    for gp, before, after in zip(
        density.split.gps, *map(density.inputs, (start, peak)), strict=True
    ):
        least = after.noise.min()
        shares[least / (np.mean(before.residual**2) or 1.0)] = gp.name, least**0.5
        if not np.ptp(before.residual) and least < _COLLAPSE * before.noise.min():
            raise SolveError(
                f"The observed values of '{gp.name}' are all the same, so the noise's sd falls "
                "towards 0. Check that you passed the right column, or give sigma a floor."
            )
    share, (name, sd) = min(shares.items())
    if share < _COLLAPSE and not _rounding_at(context, guide, spread, peak) <= _MOST_ROUNDING:
        raise SolveError(
            f"The observed values of '{name}' show no noise: its sd falls to {sd:.1g}, where "
            "rounding swamps the density. Give sigma a floor, as in `1e-3 * y.std() + "
            "pm.HalfNormal(...)`, or pass `jitter`. If rows are repeated with the same y, drop the "
            "copies."
        )


def _are_equal(one: Sequence[Arrays], other: Sequence[Arrays]) -> bool:
    return all(all(map(np.array_equal, *pair)) for pair in zip(one, other, strict=True))


def stepped_entries(density: PlannedDensity, spread: Spread, peak: np.ndarray) -> list[int]:
    """List the entries that change some GP in steps, and never gradually."""
    roles, here, stepped = density.split.roles, density.inputs(peak), []

    def inputs(index: int, value: float) -> list[Arrays]:
        return density.inputs(np.where(np.arange(len(peak)) == index, value, peak))

    for index in (*roles.covariance, *roles.mean):
        nudge = 1e-5 * spread.units[index]
        if not _are_equal(here, inputs(index, peak[index] + nudge)):
            continue
        values = spread.at(np.full(_PLACES, index), np.linspace(-2, 2, _PLACES))
        pairs = [(inputs(index, value), inputs(index, value + nudge)) for value in values]
        if all(_are_equal(*pair) for pair in pairs) and not all(
            _are_equal(here, x) for x, _ in pairs
        ):
            stepped.append(index)
    return stepped


def of_steps(stepped: Sequence[int], names: Sequence[str]) -> list[str]:
    return [
        f"'{name}' changes the GP in steps, as a hard change point `x > c` does, so no gradient "
        "guides it and the chain will mix slowly. Use a sigmoid, such as "
        "`pm.math.sigmoid((x - c) / width)`, with a width near the spacing of the points."
        for name in dict.fromkeys(names[index] for index in stepped)
    ]
