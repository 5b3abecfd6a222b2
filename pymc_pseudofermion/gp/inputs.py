"""The arrays that a GP's density reads. This is the one place that lists them.

The distribution's parameters, the Ops' inputs and gradients, their signatures, the checks of
their lengths and the dropping of rows all follow from `GPInputs` and `AXES`.
"""

from collections.abc import Iterable, Sequence
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from ..systems import KernelValues

T = TypeVar("T")


class GPInputs(NamedTuple, Generic[T]):
    """One GP's arrays at some θ, their tensors, or a gradient by them."""

    features: T
    scalars: T
    #: Variances.
    noise: T
    #: y minus the mean, with a first axis for any replicates. It stays last.
    residual: T


Arrays = GPInputs[np.ndarray]

#: One letter for each axis. That of the points is n.
AXES = GPInputs(features="fn", scalars="p", noise="n", residual="n")
N_INPUTS = len(AXES)


def unflatten(flat: Sequence[T]) -> list[GPInputs[T]]:
    """Cut the inputs of several GPs, one after another, apart."""
    return [GPInputs(*flat[start : start + N_INPUTS]) for start in range(0, len(flat), N_INPUTS)]


def as_parameters(mean: T, **others: T) -> list[T]:
    """Order the distribution's parameters: the mean, and then every input but the residual."""
    return [mean, *GPInputs(**others, residual=mean)[:-1]]


def from_parameters(parameters: Sequence[T], residual: T) -> GPInputs[T]:
    """Return the inputs that the distribution's parameters make with this residual."""
    return unflatten([*parameters[1:N_INPUTS], residual])[0]


PARAMETER_AXES = [AXES.residual, *AXES[:-1]]


def signature(axes: Iterable[str]) -> str:
    """Write axes as NumPy's generalised ufuncs do."""
    return ",".join(f"({','.join(letters)})" for letters in axes)


def covariance_of(inputs: Arrays) -> KernelValues:
    """Return what a backend needs of the inputs."""
    return KernelValues(inputs.features, inputs.scalars, inputs.noise)


def as_gradient(by_covariance: KernelValues, by_residual: np.ndarray) -> Arrays:
    return GPInputs(**by_covariance._asdict(), residual=by_residual)


def flattened(inputs: Arrays) -> Arrays:
    """Put any replicates one after the other, as the sampler has them."""
    return inputs._replace(residual=inputs.residual.ravel())


def are_equal(one: Arrays, other: Arrays) -> bool:
    return all(map(np.array_equal, one, other))


def is_valid(inputs: Arrays) -> bool:
    """Say whether the density is defined: the noise is positive and no square overflows."""
    return all(np.vdot(part, part) < 1e300 for part in inputs) and bool(inputs.noise.min() > 0)


def check_lengths(inputs: Arrays) -> Arrays:
    """Refuse arrays of unequal length, which compiled loops would read out of bounds."""
    lengths = {
        name: part.shape[axes.index("n") - len(axes)]
        for name, part, axes in zip(inputs._fields, inputs, AXES, strict=True)
        if "n" in axes
    }
    if len(set(lengths.values())) > 1 or not lengths["features"]:
        raise ValueError(
            "X has {features} rows, sigma has {noise} values and y has {residual}. Give all of "
            "them the same length in pm.set_data.".format(**lengths)
        )
    return inputs
