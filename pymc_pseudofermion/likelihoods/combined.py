"""One GP's whole likelihood: its noise, and then whatever happens as values are recorded."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import reduce
from typing import cast

import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable

from . import LIKELIHOODS
from .base import Interval, LatentRV, Likelihood, Rows, Value
from .gaussian import Gaussian

#: The classes of a likelihood's parts, of which the first is the noise's.
Kinds = tuple[type[Likelihood], ...]


def is_latent(variable: TensorVariable) -> bool:
    """Say whether a variable is a likelihood's latent one."""
    return variable.owner is not None and isinstance(variable.owner.op, LatentRV)


def split_arguments(keywords: Mapping[str, object]) -> tuple[dict[str, Value], dict[str, object]]:
    """Return the keywords that are given for likelihoods, and those that are for none."""
    names = {name for kind in LIKELIHOODS for name in kind.arguments}
    given = {name: x for name, x in keywords.items() if name in names and x is not None}
    return given, {name: x for name, x in keywords.items() if name not in names}


def kinds_for(arguments: Mapping[str, Value]) -> Kinds:
    """Return what these arguments ask for."""
    asked = [kind for kind in LIKELIHOODS if arguments.keys() & kind.arguments]
    noises = [kind for kind in asked if issubclass(kind, Gaussian)]
    if len(noises) > 1:
        names = " or ".join(f"`{kind.arguments[0]}`" for kind in noises)
        raise ValueError(f"The noise has one distribution. Give either {names}.")
    return *(noises or [Gaussian]), *(kind for kind in asked if kind not in noises)


def _with_latent(part: Likelihood, n: int, y: np.ndarray | None) -> Likelihood:
    latent = part.prior(n, y)
    assert latent is None or is_latent(latent), "The prior's Op must derive from LatentRV."
    return replace(part, latent=Likelihood().latent if latent is None else latent)


@dataclass(frozen=True, eq=False)
class GPLikelihood:
    """Its parts hold tensors or arrays, as a `Likelihood` does."""

    parts: tuple[Likelihood, ...]

    @classmethod
    def build(cls, rows: Rows, arguments: dict[str, Value]) -> "GPLikelihood":
        """Make it with latent variables that are in no model yet."""
        n, parts = len(np.arange(rows.total)[rows.kept]), kinds_for(arguments)
        return cls(tuple(_with_latent(kind.build(rows, arguments), n, rows.y) for kind in parts))

    @classmethod
    def of(cls, kinds: Kinds, values: Iterator[Value]) -> "GPLikelihood":
        """Undo `values`, and take only as many as it needs."""
        return cls(tuple(kind(**{x.name: next(values) for x in fields(kind)}) for kind in kinds))

    @property
    def kinds(self) -> Kinds:
        return tuple(map(type, self.parts))

    @property
    def values(self) -> list[Value]:
        return [value for part in self.parts for value in vars(part).values()]

    @property
    def noise(self) -> Gaussian:
        return cast(Gaussian, self.parts[0])

    @property
    def latents(self) -> dict[TensorVariable, Likelihood]:
        """The latent variables, each with its part."""
        return {part.latent: part for part in self.parts if is_latent(part.latent)}

    def completed(self, y: TensorVariable) -> TensorVariable:
        return reduce(lambda values, part: part.completed(values), self.parts[::-1], y)

    def recorded(self, values: Value) -> Value:
        return reduce(lambda values, part: part.recorded(values), self.parts, values)

    def interval(self, y: np.ndarray) -> Interval:
        return reduce(lambda known, part: part.interval(known), self.parts[::-1], Interval(y, y))

    def at_rows(self, rows: np.ndarray, y: np.ndarray) -> "GPLikelihood":
        """Keep some rows, whose values are y. They get latent variables of their own."""
        kept = GPLikelihood.of(self.kinds, (x[rows] if x.ndim else x for x in self.values))
        return GPLikelihood(tuple(_with_latent(part, len(rows), y) for part in kept.parts))

    def register(self, name: str, dim: str | None, numbers: Sequence[int]) -> None:
        """Add the variables of the GP `name`, which observes these rows of X along `dim`."""
        model = pm.modelcontext(None)
        labels, prefix = model.coords.get(dim) or numbers, model.name_for(name).replace("::", "_")
        for latent, part in self.latents.items():
            some, own = part.latent_rows(), dim
            if some or own is None:
                suffix, rows = some or ("row", range(len(labels)))
                model.add_coord(own := f"{prefix}_{suffix}", [labels[row] for row in rows])
            options = {"dims": (own,), "default_transform": part.transform}
            model.register_rv(latent, f"{name}_{part.variable}", **options)
