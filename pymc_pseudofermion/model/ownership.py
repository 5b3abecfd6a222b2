"""Which of a step's variables are hyperparameters, and which belong to the moves of the noise."""

import math
from collections.abc import Iterable, Mapping, Sequence

import pymc as pm
from pymc.logprob.transforms import LogTransform
from pytensor.tensor import TensorVariable

from ..bridge.tensors import nearest
from ..gp.noise import Entry, Latents
from .distribution import terms_of
from .graph import density_terms
from .latents import ExcessRV, WeightsRV

# More parameters of the noise's scale than this are not worth a slice each.
_MOST_SLICED = 4


class Ownership:
    """Sorts the value variables `variables`, in a model with these `gps`."""

    def __init__(
        self, model: pm.Model, gps: Sequence[TensorVariable], variables: Sequence[TensorVariable]
    ) -> None:
        self._model, self._own = model, {model.values_to_rvs[x] for x in variables}
        self._gps: dict[int, list[TensorVariable | None]] = {}
        elsewhere, scales, nus = (list[TensorVariable]() for _ in range(3))
        for index, rv in enumerate(gps):
            mean, features, scalars, noise, *_ = rv.owner.op.dist_params(rv.owner)
            terms, pair = terms_of(rv), list[TensorVariable | None]((None, None))
            if terms is not None:
                pair = [
                    self._if_own(terms.weights, WeightsRV),
                    self._if_own(terms.excess, ExcessRV),
                ]
            if pair != [None, None]:
                self._gps[index] = pair
            if terms is not None and pair[0] is not None:
                noise, scales, nus = terms.gaussian, [*scales, terms.scales], [*nus, terms.nu]
            elsewhere += [mean, features, scalars, noise]
        #: The weights and the excesses, as random variables.
        self.latents = [rv for pair in self._gps.values() for rv in pair if rv is not None]
        self._check_latents(gps, [*elsewhere, *scales])
        to_rest, to_scales, to_nus = map(self._read_by, (elsewhere, scales, nus))
        self._tails, self._scales = to_nus - to_rest, to_scales - to_rest
        apart = {*self.latents, *(self._tails - self._scales)}
        #: The value variables that make up a position, and those that come first in its others.
        self.hyperparameters = [x for x in variables if model.values_to_rvs[x] not in apart]
        self.owned = [x for x in variables if model.values_to_rvs[x] in apart]
        if not self.hyperparameters:
            raise ValueError(
                "The model has no hyperparameters beside the noise's own variables. Give the "
                "kernel's parameters or sigma a prior."
            )

    def _if_own(self, rv: TensorVariable, kind: type) -> TensorVariable | None:
        return rv if rv in self._own and isinstance(rv.owner.op, kind) else None

    def _read_by(self, tensors: Iterable[TensorVariable]) -> set[TensorVariable]:
        return set(nearest(tensors, set(self._model.basic_RVs).__contains__)) & self._own

    def _check_latents(self, gps: Sequence[TensorVariable], read: list[TensorVariable]) -> None:
        model = self._model
        for term in density_terms(model):
            if term not in gps:
                read = [*read, *([term] if term in model.potentials else term.owner.inputs)]
        reached = self._read_by(read)
        for rv in self.latents:
            is_read = rv in reached
            if is_read or not isinstance(model.rvs_to_transforms[rv], LogTransform):
                cause = "another term of the model reads it" if is_read else "its transform changed"
                raise ValueError(
                    f"PseudofermionGibbsHMC cannot draw '{rv.name}', since {cause}. Leave it as "
                    "GPHyperPrior made it; a pm.Deterministic may read it."
                )

    @property
    def places(self) -> tuple[Latents, ...]:
        """Where the latent variables of each GP that has any lie among `owned`."""
        indices = {self._model.values_to_rvs[x]: index for index, x in enumerate(self.owned)}
        return tuple(Latents(gp, *map(indices.get, pair)) for gp, pair in self._gps.items())

    def names(self, rvs: Iterable[TensorVariable]) -> set[str]:
        return {self._model.rvs_to_values[rv].name for rv in rvs}

    @property
    def sliceable(self) -> tuple[set[str], set[str]]:
        """The value variables that reach ν, and the scales, and nothing else of any GP."""
        return self.names(self._tails), self.names(self._scales if self._tails else ())


def sliced_entries(
    sliceable: tuple[set[str], set[str]],
    position: Sequence[str],
    owned: Mapping[str, tuple[int, ...]],
) -> tuple[Entry, ...]:
    """List the entries to slice, given each one's variable in a position, and the owned shapes."""
    tails, scales = sliceable
    wanted = tails | scales if sum(name in scales for name in position) <= _MOST_SLICED else tails
    return (
        *(Entry(None, index) for index, name in enumerate(position) if name in wanted),
        *(
            Entry(other, index)
            for other, (name, shape) in enumerate(owned.items())
            for index in range(math.prod(shape) if name in tails else 0)
        ),
    )
