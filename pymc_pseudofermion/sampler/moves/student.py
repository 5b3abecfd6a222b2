"""Student-t noise, given a draw of it: the weights, and the parameters that only it depends on."""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import digamma, gammaln, polygamma

from ...gp.density import Place, SplitDensity
from ...gp.noise import Entry, NoiseValues
from ..transitions.slicing import slice_offset

# A floor is at most this share of the least scale, so that hardly any weight is too large for it.
# It is lower by an exponential number of nats, at this rate, so that any weight can be reached.
_FLOOR_SHARE, _FLOOR_RATE = 0.01, 2.0
# ν and the scale lie along a ridge, which one pass over them does not cross.
_PASSES = 2
# A slice's first width: for a hyperparameter in its sds, and for ν on the sampler's scale.
_WIDTH_IN_SDS, _WIDTH_OF_NU = 4.0, 0.5


class Noise(NamedTuple):
    """A draw of the noise, shape (N,), whose variances are ``scales / weights - floor``."""

    values: np.ndarray
    floor: float


def draw_floor(terms: NoiseValues, rng: np.random.Generator) -> float:
    return _FLOOR_SHARE * float(terms.scales.min()) * math.exp(-rng.exponential(1 / _FLOOR_RATE))


def _normal_logp(noise: Noise, variances: np.ndarray) -> np.ndarray:
    logp = -0.5 * (np.log(variances) + noise.values**2 / variances)
    return np.where(variances > 0, logp, -np.inf)


def _gamma_without_floor(terms: NoiseValues, noise: Noise) -> tuple[float, np.ndarray]:
    """Return the shape and the rates that the weights would have if the floor were zero."""
    return (float(terms.nu) + 1) / 2, (terms.nu + noise.values**2 / terms.scales) / 2


def draw_weights(terms: NoiseValues, noise: Noise, rng: np.random.Generator) -> np.ndarray:
    """Propose each weight as if there were no floor, and correct for it by an accept step."""

    def gain(weights: np.ndarray) -> np.ndarray:
        variances = terms.scales / weights
        return _normal_logp(noise, variances - noise.floor) - _normal_logp(noise, variances)

    shape, rates = _gamma_without_floor(terms, noise)
    proposed = rng.standard_gamma(shape, len(rates)) / rates
    is_accepted = gain(proposed) - gain(terms.weights) > -rng.standard_exponential(len(rates))
    return np.where(is_accepted, proposed, terms.weights)


class _Carried:
    """One GP's weights, at fixed scores in their distribution given the noise.

    N fixed weights would pin ν down. Their scores say almost nothing about it.
    """

    def __init__(self, terms: NoiseValues, noise: Noise) -> None:
        self._noise = noise
        centre, spread = self._moments(terms)
        self._scores = (np.log(terms.weights) - centre) / spread

    def _moments(self, terms: NoiseValues) -> tuple[np.ndarray, float]:
        shape, rates = _gamma_without_floor(terms, self._noise)
        return digamma(shape) - np.log(rates), float(polygamma(1, shape)) ** 0.5

    def at(self, terms: NoiseValues) -> tuple[np.ndarray, float]:
        """Return the log weights, and the log density of the scores, the noise and the floor."""
        depth = np.log(_FLOOR_SHARE * terms.scales.min() / self._noise.floor)
        if not (0 < terms.nu < math.inf and 0 <= depth < math.inf):
            return self._scores, -math.inf
        (centre, spread), half = self._moments(terms), float(terms.nu) / 2
        logs = centre + spread * self._scores
        each = half * math.log(half) - half - gammaln(half) + math.log(spread)
        prior = len(logs) * each + half * (logs - np.expm1(logs)).sum()
        likelihood = _normal_logp(self._noise, terms.scales * np.exp(-logs) - self._noise.floor)
        return logs, float(prior + likelihood.sum() - _FLOOR_RATE * depth)


def _shifted(place: Place, entry: Entry, offset: float) -> Place:
    array = np.array(place.position if entry.other is None else place.others[entry.other])
    array.flat[entry.flat_index] += offset
    return (
        Place(array, place.others) if entry.other is None else place.with_other(entry.other, array)
    )


def slice_tails(
    split: SplitDensity,
    place: Place,
    noises: Sequence[Noise],
    scale: np.ndarray,
    rng: np.random.Generator,
) -> Place:
    """Update the roles' `sliced` entries, with the weights. `noises` go with the roles' latents."""
    latents, (_, before) = split.roles.latents, split.given(place.others).noise(place.position)
    carried = {
        (index, latent.weights): _Carried(before[index], noises[index])
        for index, latent in enumerate(latents)
        if latent.weights is not None
    }

    def logp(start: Place, entry: Entry, offset: float) -> float:
        moved = _shifted(start, entry, offset)
        prior, terms = split.given(moved.others).noise(moved.position)
        return prior + sum(weights.at(terms[index])[1] for (index, _), weights in carried.items())

    for entry in split.roles.sliced * _PASSES:
        width = _WIDTH_OF_NU
        if entry.other is None:
            width = _WIDTH_IN_SDS * float(np.linalg.norm(scale[entry.flat_index]))
        place = _shifted(place, entry, slice_offset(partial(logp, place, entry), width, rng))
    _, after = split.given(place.others).noise(place.position)
    for (index, other), weights in carried.items():
        place = place.with_other(other, weights.at(after[index])[0])
    return place
