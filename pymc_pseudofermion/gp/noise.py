"""Noise that is Gaussian given a number for each point: a weight, or a distance beyond a bound."""

from typing import Generic, NamedTuple, TypeVar

import numpy as np

T = TypeVar("T")


class NoiseTerms(NamedTuple, Generic[T]):
    """The parts of one GP's noise, whose variances are ``scales / weights + gaussian``.

    All have shape (N,), but for `nu`, a scalar, and `excess`, with a value for each censored row.
    """

    scales: T
    gaussian: T
    #: Infinite for Gaussian noise, whose weights are 1.
    nu: T
    weights: T
    lower: T
    upper: T
    #: -1 for a value at its lower bound, 1 at its upper one, and otherwise 0.
    sides: T
    #: How far beyond its bound the true value lies.
    excess: T


NoiseValues = NoiseTerms[np.ndarray]
N_NOISE_TERMS = len(NoiseTerms._fields)


class Latents(NamedTuple):
    """Which of a place's `others` hold the logarithms of one GP's weights and of its excess."""

    gp: int
    weights: int | None
    excess: int | None


class Entry(NamedTuple):
    """One number of a place: in its position if `other` is None, and else in that of its others."""

    other: int | None
    flat_index: int
