"""What the search can tell the user about the model."""

from collections.abc import Sequence

import numpy as np

from ...gp.density import PlannedDensity
from ...gp.inputs import Arrays
from ..modes import Mode
from .priors import Spread

#: A mode with less of the mass than this is not worth a word.
NOTABLE_MASS = 0.01
# A noise variance that falls to this share of its start, and of the residuals' own, has collapsed.
_COLLAPSE = 1e-10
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


def of_noise(density: PlannedDensity, start: np.ndarray, peak: np.ndarray) -> list[str]:
    messages = []
    for gp, before, after in zip(
        density.split.gps, density.inputs(start), density.inputs(peak), strict=True
    ):
        is_constant, least = not np.ptp(before.residual), after.noise.min()
        if is_constant and least < before.noise.min() * _COLLAPSE**0.5:
            cause, cure = "are all the same", "Check that you passed the right column."
        elif least < _COLLAPSE * min(before.noise.min(), before.residual.var()):
            cause, cure = "show no noise", "Give sigma a floor, or pass `jitter`."
        else:
            continue
        messages.append(
            f"The observed values of '{gp.name}' {cause}, so the noise's sd falls to "
            f"{least**0.5:.1g}, and the posterior may not be proper. {cure}"
        )
    return messages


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
