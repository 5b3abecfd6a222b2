"""What the search can tell the user about the model."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from ...errors import SolveError
from ...gp.density import PlannedDensity, Roles
from ...gp.inputs import Arrays, are_equal
from ...gp.surrogate import Guide, Surrogate
from ...sampler.context import Context
from ...sampler.modes import Modes
from ...sampler.reports import NOTABLE_MASS
from .priors import Spread

# Above this share of its start, or of the residuals' own, a noise variance needs no closer look.
_COLLAPSE = 1e-5
# Rounding is measured at so many pairs of places, this far apart, and may have this sd.
_NUDGES, _LAST_BITS, _MOST_ROUNDING = 12, 1e-12, 0.1
# Between so many places across its prior, a step in the data's range is rarely missed.
_PLACES = 9


def of_modes(modes: Modes, roles: Roles, can_jump: bool) -> list[str]:
    """Say that there are several. Their masses are only guesses, so the draws must give those."""
    count, total, differing = 1, 1, []
    for block in modes.blocks:
        notable = np.flatnonzero(block.peak_masses >= NOTABLE_MASS)
        first, *others = (next(x for x in block.modes if x.peak == peak) for peak in notable)
        count, total = count * len(notable), total * len(block.peak_masses)
        for mode in others:
            sds = np.linalg.norm(mode.scale + first.scale, axis=1)
            differing.append(block.entries[np.argmax(np.abs(mode.centre - first.centre) / sds)])
    how = (
        "Chains jump between them, and `mode` in the sample stats gives their shares. A mean or an "
        "sd over all draws may describe none of them."
        if can_jump
        else "This proposal does not jump between them, so the draws may weigh them wrongly. Use "
        "proposal='auto' with the default preconditioner."
    )
    light = f", and {total - count} that seem light" if total > count else ""
    message = f"The search found {count} modes, which differ most in {_listed(differing, roles)}"
    return [f"{message}{light}. {how}"] if differing else []


def of_gaps(unresolved: Mapping[int, float], is_complete: bool, roles: Roles) -> list[str]:
    """Say where there were more peaks than the search could tell apart, or than a chain keeps."""
    messages = []
    if entries := [entry for entry, share in unresolved.items() if share >= NOTABLE_MASS]:
        messages.append(
            f"The posterior has more peaks along {_listed(entries, roles)} than the search can "
            "resolve, so it may have missed the highest. Narrow that prior."
        )
    if not is_complete:
        messages.append(
            "The posterior has too many modes to list, so chains reach the lighter ones by random "
            "steps, and mix slowly. Draw more, or narrow the priors."
        )
    return messages


def _listed(entries: Sequence[int], roles: Roles) -> str:
    return ", ".join(dict.fromkeys(f"'{roles.label(entry)}'" for entry in entries))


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
    return all(map(are_equal, one, other))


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
