"""From each part's peaks to the modes that a chain keeps."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import softmax

from ...gp.density import marginal_scale
from ...sampler.modes import Block, Mode, Modes
from ...sampler.reports import NOTABLE_MASS
from .climbing import Peak
from .peaks import by_mass
from .sections import Part

# Each mode of a block adds to the cost of every step.
_MOST_MODES = 48


def _block(entries: np.ndarray, peaks: Sequence[Peak]) -> Block:
    peaks = peaks[:_MOST_MODES]
    tops, modes = [peak for peak in peaks if not peak.is_arm] or peaks[:1], []
    for peak, mass in zip(peaks, softmax([peak.log_mass for peak in peaks]), strict=True):
        nearest = int(np.argmin([top.distance(peak.position) for top in tops]))
        modes.append(Mode(peak.position, peak.scale, float(mass), nearest))
    return Block(entries, tuple(modes))


def _in_whole(whole: Peak, entries: np.ndarray, own: Sequence[Peak]) -> list[Peak]:
    """Return the peaks that differ from `whole` as a part's own differ from its first."""
    peaks = []
    for peak in own[1:]:
        position, scale = whole.position.copy(), whole.scale.copy()
        position[entries] = peak.position
        scale[entries] = peak.scale @ np.linalg.solve(own[0].scale, scale[entries])
        scale = marginal_scale(scale, np.arange(len(scale)))
        peaks.append(Peak(position, whole.logp + peak.logp - own[0].logp, scale, peak.is_arm))
    return peaks


def _marginal(peak: Peak, places: np.ndarray) -> Peak:
    part = replace(peak, position=peak.position[places], scale=marginal_scale(peak.scale, places))
    return replace(part, logp=part.logp + peak.log_mass - part.log_mass)


def modes_of(parts: Sequence[Part], peaks: Sequence[list[Peak]]) -> tuple[Modes, bool]:
    """Give each GP with several modes a block. Also say whether there was room for all modes."""
    whole, entries = peaks[-1], parts[-1].entries
    pairs = zip(parts[:-1], peaks, strict=False)
    split = [(np.searchsorted(entries, part.entries), own) for part, own in pairs if own[1:]]
    if sum(not peak.is_arm for peak in whole) > 1:
        # A jump between these moves every GP's entries at once.
        further = [peak for pair in split for peak in _in_whole(whole[0], *pair)]
        whole, split = by_mass(whole + further), []
    rest = np.setdiff1d(np.arange(len(entries)), [i for places, _ in split for i in places])
    if len(rest):
        split.append((rest, [_marginal(peak, rest) for peak in whole]))
    left_out = sum(softmax([x.log_mass for x in some])[_MOST_MODES:].sum() for _, some in split)
    return Modes(tuple(_block(entries[x], own) for x, own in split)), bool(left_out < NOTABLE_MASS)
